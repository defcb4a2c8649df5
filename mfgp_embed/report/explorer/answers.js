// The current design's prediction of each output, with its limit.

import { outputs, titleOf } from "content";
import { labelled, make, menu, numberField } from "controls";
import { Query } from "engine";
import { columnName } from "plot";
import { Curve } from "profile";
import { limitOf, state, update } from "state";
import { percent, plain, predicted } from "text";

const SIDES = { "": "no limit", "at most": "at most", "at least": "at least" };

/** The parts of a prediction as elements, which keep all the digits in their values. */
export function numbers(row, output) {
  const part = (name) => make(`data.${name}`, { value: row[name] }, predicted(row[name], row, outputs[output]));
  return { mean: part("mean"), sd: part("sd"), interval: [part("lower"), " to ", part("upper")] };
}

export class Answer {
  #value = make("p.value", {}, "…");
  #chance = make("p.chance");

  constructor(output) {
    const [{ name, positions }, own] = [outputs[output], state.outputs[output]];
    const change = (changes) => update(void Object.assign(own, changes));
    Object.assign(this, { output, query: new Query(output, true), curve: positions && new Curve(output) });
    this.field = numberField(`Limit on ${name}`, (limit) => change({ limit }));
    const first = () => own.limit ?? Number(plain(this.row?.mean || 0, 4));
    const side = menu(`Kind of limit on ${name}`, SIDES, own.side, (side) => change({ side, limit: first() }));
    const onchange = ({ target }) => change({ shown: target.checked });
    const shown = make("input", { type: "checkbox", checked: own.shown, onchange, ariaLabel: `Profiles of ${name}` });
    if (positions) {
      const oninput = ({ target }) => this.curve.choose(this.curve.order[target.value]);
      this.slider = make("input", {
        type: "range",
        max: positions.length - 1,
        oninput,
        ariaLabel: `Position on ${name}`,
      });
    }
    const head = make("div.head", {}, (this.title = make("h3")), outputs.length > 1 && labelled("plot", shown));
    const limit = make("div.limit", {}, side, this.field.element);
    this.element = make("section.answer", {}, head, this.#value, this.curve?.element, this.slider, limit, this.#chance);
  }

  draw() {
    const { output, query } = this;
    const [{ x }, limit, { position }, { unit }] = [state, limitOf(output), state.outputs[output], outputs[output]];
    const result = query.ask({ slice: x, limit: limit?.value, position: null }, [() => ({ points: [x] })]);
    this.element.ariaBusy = query.busy;
    const name = columnName(output);
    this.title.textContent = titleOf({ name, unit });
    this.field.element.hidden = this.#chance.hidden = !limit;
    if (limit) this.field.show(limit.value);
    if (this.slider) Object.assign(this.slider, { value: this.curve.order.indexOf(position), ariaValueText: name });
    this.curve?.draw(query, result);
    if (!result) return;
    if (this.row !== result.rows[position]) {
      const { mean, sd, interval } = numbers((this.row = result.rows[position]), output);
      this.#value.replaceChildren(mean, make("span", {}, "95%: ", interval), make("span", {}, "sd: ", sd));
    }
    if (!limit) return;
    const value = limit.chance(this.row);
    const [text, bar] = [
      make("data", { value }, percent(value)),
      make("meter", { value: value || 0, ariaHidden: true }),
    ];
    this.#chance.replaceChildren(make("span", {}, "Chance of meeting it: ", text), bar);
  }
}
