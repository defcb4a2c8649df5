// The views that are made of plots. Each gives its elements, and a function that brings them up to date.

import { axes, directions, ranked } from "axes";
import { levels, outputs, top } from "content";
import { axisControl, button, labelled, make, menu } from "controls";
import { Profile } from "profile";
import { state, update } from "state";
import { Surface } from "surface";
import { percent } from "text";

const MOST_FOUND = 12;
const COLOURS = { mean: "mean", sd: "standard deviation", chance: "chance of meeting the limits" };
const LIMITS = "Hatching marks where a mean breaks its limit, and the dashed line a 95% chance of meeting all limits.";

const note = (...sentences) => make("p.note", {}, sentences.filter(Boolean).join(" "));

/** A card for each axis, with its control and a profile of each of some outputs. */
function cards(along, shown, answers, height, close) {
  const profiles = shown.map((output) => along.map((axis) => new Profile(output, axis, height)));
  const controls = along.map(axisControl);
  const elements = controls.map(({ head, foot }, k) => {
    if (close)
      head.append(button("×", () => close(along[k]), { className: "close", ariaLabel: `Hide ${along[k].title}` }));
    const plots = profiles.map((own) => own[k].element);
    return make("div.card", {}, head, plots, foot);
  });
  function draw() {
    for (const control of controls) control.draw();
    for (const profile of profiles.flat()) profile.ask();
    for (const own of profiles) for (const profile of own) profile.draw(own, answers[profile.output].row);
  }
  return { element: make("div.cards", {}, elements), draw };
}

/** A search among the inputs that have no card. */
function search() {
  const hidden = ranked.filter((axis) => !state.shown.includes(axis.column));
  const placeholder = `Search ${hidden.length} more input${hidden.length > 1 ? "s" : ""}`;
  const field = make("input", { id: "search", type: "search", placeholder, ariaLabel: placeholder });
  const [results, add] = [make("div.row"), (axis) => update({ shown: [axis.column, ...state.shown] })];
  const found = () => hidden.filter(({ title }) => title.toLowerCase().includes(field.value.trim().toLowerCase()));
  field.oninput = () => {
    const offer = (axis) => button(`+ ${axis.title}`, () => add(axis), { title: `Activity: ${percent(axis.share)}` });
    const offers = found()
      .slice(0, field.value ? MOST_FOUND : 3)
      .map(offer);
    results.replaceChildren(...(offers.length ? offers : ["No other input has that in its name."]));
  };
  field.onkeydown = ({ key }) => key === "Enter" && found().length && add(found()[0]);
  field.oninput();
  return hidden.length > 0 && make("div.row", {}, field, results);
}

export function profilesView(answers) {
  const shown = d3.range(outputs.length).filter((output) => state.outputs[output].shown);
  const close = ({ column }) => update({ shown: state.shown.filter((other) => other !== column) });
  const { element, draw } = cards(d3.permute(axes, state.shown), shown, answers, shown.length > 1 ? 124 : 220, close);
  const words = note(
    "Each panel moves one input, with the others as they are. Drag in it, or type a value.",
    "The band is the 95% interval, and dots are runs, which fade with their distance from the slice.",
    state.level < top && `The dashed line is level ${levels[top].name}.`,
  );
  return { elements: [search(), element, words], draw };
}

const choice = (text, ...rest) => labelled(text, menu(text, ...rest));

/** A surface over the first two of some axes, if there are two, beside a profile along each. */
function mapView(along, colour, answers, choices, words) {
  const surface = along.length > 1 && new Surface(state.output, along.slice(0, 2), colour);
  const side = cards(along, [state.output], answers, along.length > 2 ? 150 : 170);
  const map = make("div.map", {}, surface && make("div.card", {}, surface.element), side.element);
  const draw = () => [surface, side].forEach((part) => part && part.draw());
  const names = outputs.map(({ name }) => name);
  const which = names.length > 1 && choice("Output", names, state.output, (output) => update({ output }));
  return { elements: [make("div.row", {}, which, choices), map, note(...words)], draw };
}

export function directionsView(answers) {
  const along = directions[state.output];
  const words = [
    "A direction is a weighted sum of the inputs on their learned scales, and its slider moves them all together.",
    along.length > 1 && `Circles are runs in the colours of their values: click one to go to it. ${LIMITS}`,
  ];
  if (!along.length) words[0] = "This output has no direction of numeric inputs.";
  return mapView(along, "mean", answers, [], words);
}

export function contoursView(answers) {
  const { across } = state;
  const names = ranked.map(({ title }) => title);
  const choices = ["Across", "Up"].map((text, k) => {
    const choose = (own) => update({ across: across.includes(own) ? across.toReversed() : across.with(k, own) });
    return choice(text, names, across[k], choose);
  });
  choices.push(choice("Colour", COLOURS, state.colour, (colour) => update({ colour })));
  const words = ["The other inputs stay as they are. Drag to move the design, or click a run to go to it.", LIMITS];
  return mapView(d3.permute(ranked, across), state.colour, answers, choices, words);
}
