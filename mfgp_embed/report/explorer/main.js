// Draws the page from the state, whenever that changes.

import { answerCard } from "answers";
import { directions, ranked } from "axes";
import { levels, outputs, runs, top } from "content";
import { menu, say } from "controls";
import { copy, designsView, paste, pin } from "designs";
import { dropPlots } from "engine";
import { html, render } from "lit-html";
import { runAt, unlike } from "region";
import { toCsv } from "sheet";
import { centre, start, state, update } from "state";
import { contoursView, directionsView, profilesView } from "views";

const VIEWS = { Profiles: profilesView, Directions: directionsView, Contours: contoursView, Designs: designsView };
if (!directions.flat().length) delete VIEWS.Directions;
if (ranked.length < 2) delete VIEWS.Contours;
const byId = (id) => document.getElementById(id);
let frame;

/** A switch between some values of one key of the state. */
function radios(key, values, text) {
  const option = (value) => html`<label><input type="radio" name=${key} .checked=${state[key] === value}
    @change=${() => update({ [key]: value })}>${text(value)}</label>`;
  return html`<fieldset aria-label=${key} ?hidden=${values.length < 2}>${values.map(option)}</fieldset>`;
}

/** The current design's numbers are asked for and shown at once, and the plots with the next frame. */
function draw() {
  const [reason, run] = [unlike(state.x, state.level), runAt(state.x, state.level)];
  const usual = run ? `This design is run ${run.number}.` : "This design is like the runs.";
  const verdict = reason ? `This design is unlike the runs, so its numbers are a guess. ${reason}` : usual;
  render([...outputs.keys()].map(answerCard), byId("answers"));
  render(html`<p id="verdict" role="status" class=${reason ? "unlike" : ""}>${verdict}</p>`, byId("likeness"));
  const pins = state.pins.length ? ` (${state.pins.length})` : "";
  const views = radios("view", Object.keys(VIEWS), (name) => (name === "Designs" ? name + pins : name));
  render([views, radios("level", [...levels.keys()], (level) => `Level ${levels[level].name}`)], byId("choices"));
  byId("view").ariaBusy = true;
  frame ??= requestAnimationFrame(() => {
    frame = null;
    dropPlots();
    render(VIEWS[state.view](), byId("view"));
    byId("view").ariaBusy = false;
  });
}

const ordered = d3.sort(runs, (run) => -run.level);
const names = ordered.map(({ number, level }) => `run ${number}${top ? ` (${levels[level].name})` : ""}`);
const places = [null, start, centre, ...ordered.map(({ x }) => x)];
const goTo = (k) => k && update({ x: places[k] });
render(menu("Go to", ["Go to…", "the first design", "the centre", ...names], 0, goTo), byId("actions"));
byId("pin").onclick = () => pin("pin", () => ({ designs: [state.x] }));
byId("copy").onclick = () => copy(toCsv([state]));
byId("actions").lastElementChild.onblur = ({ target }) => (target.selectedIndex = 0);
addEventListener("paste", ({ target, clipboardData }) => {
  if (!target.matches("textarea, .number, #search")) paste(clipboardData.getData("text"));
});
addEventListener("unhandledrejection", ({ reason }) => say(`The model could not run: ${reason.message}`, "failed"));
for (const name of ["redraw", "resize"]) addEventListener(name, draw);
draw();
