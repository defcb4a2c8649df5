// The views that are made of plots.

import { current } from "answers";
import { axes, directions, ranked } from "axes";
import { levels, outputs, top } from "content";
import { axisCard, menu } from "controls";
import { html } from "lit-html";
import { profiles } from "profile";
import { state, update } from "state";
import { surface } from "surface";

const MOST_FOUND = 12;
const COLOURS = { mean: "mean", sd: "standard deviation", chance: "chance of meeting the limits" };

/** A card for each axis, with its control and a profile of each of some outputs. */
function cards(along, shown, height, button) {
  const plots = shown.map((output) => profiles(output, along, current(output).row, height));
  const each = along.map((axis, k) => axisCard(axis, d3.transpose(plots)[k], button?.(axis)));
  return html`<div class="cards">${each}</div>`;
}

/** A search among the inputs that have no card. */
function search() {
  const hidden = ranked.filter((axis) => !state.shown.includes(axis.column));
  const found = () => hidden.filter(({ title }) => title.toLowerCase().includes(state.search.trim().toLowerCase()));
  const add = (axis) => axis && update({ shown: [axis.column, ...state.shown], search: "" });
  const offers = found().slice(0, state.search ? MOST_FOUND : 3);
  return html`<div class="row" ?hidden=${!hidden.length}>
    <input id="search" type="search" aria-label="Search" placeholder="Search ${hidden.length} more"
      .value=${state.search} @input=${({ target }) => update({ search: target.value })}
      @keydown=${({ key }) => key === "Enter" && add(found()[0])}>
    ${offers.map((axis) => html`<button @click=${() => add(axis)}>+ ${axis.title}</button>`)}
    ${offers.length ? "" : "No other input has that in its name."}
  </div>`;
}

export function profilesView() {
  const shown = d3.filter(outputs.keys(), (output) => state.outputs[output].shown);
  const close = ({ column, title }) => html`<button class="close" aria-label="Hide ${title}"
    @click=${() => update({ shown: state.shown.filter((other) => other !== column) })}>×</button>`;
  return html`${search()} ${cards(d3.permute(axes, state.shown), shown, shown.length > 1 ? 124 : 200, close)}
    <small>Each panel moves one input, with the others as they are. Drag in it, or type a value. The band is the 95%
      interval, and dots are runs, which fade with their distance from the slice.
      ${state.level < top ? `The dashed line is level ${levels[top].name}.` : ""}</small>`;
}

const choice = (text, ...rest) => html`<label><span>${text}</span>${menu(text, ...rest)}</label>`;

/** A surface over the first two of some axes, if there are two, beside a profile along each. */
function mapView(along, colour, choices, words) {
  const names = outputs.map(({ name }) => name);
  const which = names.length > 1 ? choice("Output", names, state.output, (output) => update({ output })) : "";
  const map = along[1] && html`<div class="card surface">${surface(state.output, along.slice(0, 2), colour)}</div>`;
  return html`<div class="row">${which} ${choices}</div>
    <div class="map">${map} ${cards(along, [state.output], 150)}</div>
    <small>${words} Circles are runs: click one to go to it. Hatching marks where a mean breaks its limit, and the
      dashed line a 95% chance of meeting all limits.</small>`;
}

export function directionsView() {
  const words = "A direction is a weighted sum of the numeric inputs on their learned scales, and moves them all.";
  return mapView(directions[state.output], "mean", "", words);
}

export function contoursView() {
  const [{ across, colour }, names] = [state, ranked.map(({ title }) => title)];
  const choices = ["Across", "Up"].map((text, k) => {
    const choose = (own) => update({ across: across.includes(own) ? across.toReversed() : across.with(k, own) });
    return choice(text, names, across[k], choose);
  });
  choices.push(choice("Colour", COLOURS, colour, (own) => update({ colour: own })));
  return mapView(d3.permute(ranked, across), colour, choices, "The other inputs stay as they are. Drag to move.");
}
