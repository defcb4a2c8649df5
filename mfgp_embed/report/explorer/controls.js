// Form controls. Templates put their values into the page as text, so no name or label is ever read as markup.

import { levels } from "content";
import { html } from "lit-html";
import { absent } from "region";
import { state, update } from "state";
import { parseNumber, plain } from "text";

let fading;

/** A message of the kind "failed" or "lasting" stays until the next one, or a click. */
export function say(message, kind = "") {
  const onclick = () => say("");
  Object.assign(document.getElementById("message"), { textContent: message, className: kind, onclick });
  clearTimeout(fading);
  if (message && !kind) fading = setTimeout(onclick, 5000);
}

/** A menu of an array's texts, chosen by their positions, or of an object's, chosen by their keys. */
export function menu(name, texts, value, choose) {
  const keys = Array.isArray(texts) ? [...texts.keys()] : Object.keys(texts);
  const options = keys.map((key) => html`<option .selected=${key === value}>${texts[key]}</option>`);
  const change = ({ target }) => choose(keys[target.selectedIndex]);
  return html`<select aria-label=${name} @change=${change}>${options}</select>`;
}

export function numberField(name, value, digits, choose) {
  function change({ target }) {
    const [typed, number] = [target.value, parseNumber(target.value)];
    target.value = plain(Number.isNaN(number) ? value : number, digits);
    if (Number.isNaN(number)) return say(`“${typed}” is not a plain number, such as 1234.5.`, "failed");
    say("");
    choose(number);
  }
  return html`<input class="number" aria-label=${name} .value=${plain(value, digits)} @change=${change}>`;
}

export function slider(name, max, value, text, choose) {
  return html`<input type="range" aria-label=${name} aria-valuetext=${text} max=${max} .value=${value}
    @input=${({ target }) => choose(target.valueAsNumber)}>`;
}

/** An axis's name and some plots along it, with a menu of its labels, or else a field and a slider. */
export function axisCard(axis, plots, button) {
  const { title, labels, column, steps } = axis;
  const [value, scale] = [axis.get(state.x), axis.scale(state.x, [0, steps])];
  const move = (own) => update({ x: axis.set(state.x, own) });
  const slide = (step) => move(axis.round(scale.invert(step)));
  const lacked = levels[state.level].has[column] === false && "This level lacks it.";
  const shown = axis.weights ? Number(value.toFixed(4)) : value;
  return html`<div class="card">
    <div class="head">
      <h3 title=${title}>${title}</h3>
      ${labels ? menu(title, labels, value, move) : numberField(title, shown, axis.digits, move)} ${button}
    </div>
    ${plots} ${labels ? "" : slider(`Slider of ${title}`, steps, scale(value), axis.format(value), slide)}
    <small>${lacked || (absent(state.x).has(column) ? "This design does not have it." : axis.note)}</small>
  </div>`;
}
