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
  const options = values.map((value) => html`<label><input type="radio" name=${key} .checked=${state[key] === value}
    @change=${() => update({ [key]: value })}>${text(value)}</label>`);
  return html`<fieldset aria-label=${key} ?hidden=${values.length < 2}>${options}</fieldset>`;
}

/** The current design's numbers are asked for and shown at once, and the plots with the next frame. */
function draw() {
  const [reason, run] = [unlike(state.x, state.level), runAt(state.x, state.level)];
  const usual = run ? `This design is run ${run.number}.` : "This design is like the runs.";
  const verdict = reason ? `This design is unlike the runs, so its numbers are a guess. ${reason}` : usual;
  render(html`<div class="answers">${outputs.map((_, output) => answerCard(output))}</div>
    <p id="verdict" role="status" class=${reason ? "unlike" : ""}>${verdict}</p>`, byId("current"));
  const views = radios("view", Object.keys(VIEWS), (name) => `${name} ${(name === "Designs" && state.pins.length) || ""}`);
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
const goTo = menu("Go to", ["Go to…", "the first design", "the centre", ...names], 0, (k) => k && update({ x: places[k] }));
render(html`<button id="pin" class="main" @click=${() => pin("pin", () => ({ designs: [state.x] }))}>Pin</button>
  <button @click=${() => copy(toCsv([state]))}>Copy as CSV</button> ${goTo}`, byId("actions"));
byId("actions").lastElementChild.onblur = ({ target }) => (target.selectedIndex = 0);
addEventListener("paste", ({ target, clipboardData }) => {
  if (!target.matches("textarea, .number, #search") && paste(clipboardData.getData("text"))) update({ view: "Designs" });
});
addEventListener("unhandledrejection", ({ reason }) => say(`The model could not run: ${reason.message}`, "failed"));
for (const name of ["redraw", "resize"]) addEventListener(name, draw);
draw();
