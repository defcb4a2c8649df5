// Elements and form controls. Text enters the page only as text nodes, so no name or label is ever read as markup.

import { levels } from "content";
import { absent } from "region";
import { state, update } from "state";
import { parseNumber, plain } from "text";

export const byId = (id) => document.getElementById(id);

/** `make("p.note", properties, ...children)`. Children that are false are left out. */
export function make(selector, properties = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = Object.assign(document.createElement(tag), properties);
  element.classList.add(...classes);
  element.append(...children.flat().filter(Boolean));
  return element;
}

/** Replace an element's children, and give the focus to whichever has the id of the one that had it. */
export function refill(element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement.id;
  element.replaceChildren(...children.flat().filter(Boolean));
  if (focused) (byId(focused) ?? element).focus({ preventScroll: true });
}

let fading;

/** A message of the kind "failed" or "lasting" stays until the next one, or a click. */
export function say(message, kind = "") {
  Object.assign(byId("message"), { textContent: message, className: kind });
  clearTimeout(fading);
  if (message && !kind) fading = setTimeout(say, 5000, "");
}

/** A menu of an array's texts, chosen by their positions, or of an object's, chosen by their keys. */
export function menu(ariaLabel, texts, value, choose) {
  const keys = Array.isArray(texts) ? [...texts.keys()] : Object.keys(texts);
  const options = keys.map((key) => new Option(texts[key], key, false, key === value));
  const onchange = ({ target }) => choose(keys[target.selectedIndex]);
  return make("select", { id: `menu ${ariaLabel}`, ariaLabel, onchange }, options);
}

export const button = (text, onclick, more = {}) => make("button", { onclick, ...more }, text);
export const labelled = (text, control) => make("label", {}, make("span", {}, text), control);

export function numberField(ariaLabel, choose, digits = 12) {
  const element = make("input.number", { ariaLabel, autocomplete: "off", spellcheck: false });
  let shown;
  element.onchange = () => {
    const value = parseNumber(element.value);
    element.ariaInvalid = Number.isNaN(value);
    if (Number.isNaN(value)) return say(`“${element.value}” is not a plain number, such as 1234.5.`, "failed");
    say("");
    choose(value);
  };
  const show = (value) => {
    if (value !== shown) Object.assign(element, { value: plain((shown = value), digits), ariaInvalid: false });
  };
  return { element, show };
}

/** An axis's name, with a menu of its labels, or else a field and a slider. */
export function axisControl(axis) {
  const move = (value) => update({ x: axis.set(state.x, value) });
  const chooser = axis.labels && menu(axis.title, axis.labels, 0, move);
  const field = numberField(axis.title, move, axis.digits);
  const slider = make("input", { type: "range", max: axis.steps, ariaLabel: `Slider of ${axis.title}` });
  const scale = () => axis.scale(state.x, [0, axis.steps]);
  const slid = () => axis.round(scale().invert(slider.valueAsNumber));
  slider.oninput = () => move(slid());
  const note = make("small");
  const name = make("h3", { title: axis.title }, axis.title);
  function draw() {
    const value = axis.get(state.x);
    const lacked = levels[state.level].has[axis.column] === false && "This level lacks it.";
    note.textContent = lacked || (absent(state.x).has(axis.column) ? "This design does not have it." : axis.note);
    if (chooser) return (chooser.selectedIndex = value);
    field.show(axis.weights ? Number(value.toFixed(4)) : value);
    if (slid() !== value) slider.value = scale()(value);
    slider.ariaValueText = axis.format(value);
  }
  return { head: make("div.head", {}, name, chooser || field.element), foot: [!chooser && slider, note], draw };
}
