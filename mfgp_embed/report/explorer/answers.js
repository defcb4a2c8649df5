// The current design's prediction of each output, with its limit.

import { outputs, titleOf } from "content";
import { menu, numberField, slider } from "controls";
import { ask } from "engine";
import { html } from "lit-html";
import { curve } from "profile";
import { columnName, limitOf, state, update } from "state";
import { percent, predicted } from "text";

const SIDES = { "": "no limit", "at most": "at most", "at least": "at least" };

/** An output's answer at the current design, with the `row` of its chosen position. */
export function current(output) {
  const { x } = state;
  const answer = ask("current", output, x, [() => ({ points: [x] })], { urgent: true });
  return { ...answer, row: answer.result?.rows[state.outputs[output].position] };
}

/** One of a prediction's numbers. */
export const shown = (row, part, output) =>
  html`<data class=${part} value=${row?.[part]}>${row ? predicted(row[part], row, outputs[output]) : "…"}</data>`;

export function answerCard(output) {
  const [{ name, unit, order }, own, limit] = [outputs[output], state.outputs[output], limitOf(output)];
  const [answer, change] = [current(output), (changes) => update(changes, output)];
  const [mean, sd, lower, upper] = ["mean", "sd", "lower", "upper"].map((part) => shown(answer.row, part, output));
  const setSide = (side) => change({ side, limit: own.limit ?? Number(answer.row?.mean.toPrecision(6) ?? 0) });
  const move = (k) => change({ position: order[k] });
  const chance = answer.row && limit?.chance(answer.row);
  return html`<section class="answer" aria-busy=${answer.busy}>
    <div class="head">
      <h3>${titleOf({ name: columnName(output), unit })}</h3>
      <label ?hidden=${outputs.length < 2}><span>plot</span><input type="checkbox" aria-label="Profiles of ${name}"
        .checked=${own.shown} @change=${({ target }) => change({ shown: target.checked })}></label>
    </div>
    <p class="value">${mean}<span>95%: ${lower} to ${upper}</span><span>sd: ${sd}</span></p>
    ${order && answer.result && curve(output, answer)}
    ${order && slider(`Position on ${name}`, order.length - 1, order.indexOf(own.position), columnName(output), move)}
    <div class="limit">
      ${menu(`Kind of limit on ${name}`, SIDES, own.side, setSide)}
      ${limit && numberField(`Limit on ${name}`, limit.value, 12, (value) => change({ limit: value }))}
    </div>
    ${limit && answer.row && html`<p class="chance">Chance of meeting it: <data>${percent(chance)}</data>
      <meter aria-hidden="true" value=${chance}></meter></p>`}
  </section>`;
}
