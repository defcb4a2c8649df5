// Joins the page's fixed parts to the state, and redraws what has changed.

import { Answer } from "answers";
import { ranked } from "axes";
import { levels, outputs, runs } from "content";
import { byId, menu, refill, say } from "controls";
import { copy, designsView, paste, pin } from "designs";
import { dropPlots } from "engine";
import { runAt, unlike } from "region";
import { toCsv } from "sheet";
import { centre, start, state, update } from "state";
import { contoursView, directionsView, profilesView } from "views";

const VIEWS = { profiles: profilesView, directions: directionsView, contours: contoursView, designs: designsView };
const answers = outputs.map((_, output) => new Answer(output));
const { elements: chosen } = byId("choices");
let view, layout, frame, judged;

function drawView() {
  frame = null;
  const plotted = state.outputs.map(({ shown }) => shown);
  const now = JSON.stringify([state.view, state.level, state.shown, state.output, state.across, state.colour, plotted]);
  if (now !== layout) {
    dropPlots();
    [layout, view] = [now, VIEWS[state.view](answers)];
    refill(byId("view"), view.elements);
  }
  view.draw();
  byId("view").ariaBusy = false;
}

function drawVerdict() {
  const [reason, run] = [unlike(state.x, state.level), runAt(state.x, state.level)];
  const usual = run ? `This design is run ${run.number}.` : "This design is like the runs.";
  const text = reason ? `This design is unlike the runs, so its numbers are a guess. ${reason}` : usual;
  if (text !== judged)
    Object.assign(byId("verdict"), { textContent: (judged = text), className: reason ? "unlike" : "" });
}

/** The current design's numbers are asked for and shown at once, and the plots with the next frame. */
function draw() {
  for (const answer of answers) answer.draw();
  drawVerdict();
  chosen.view.value = state.view;
  if (chosen.level) chosen.level.value = state.level;
  byId("count").textContent = state.pins.length || "";
  byId("view").ariaBusy = true;
  frame ??= requestAnimationFrame(drawView);
}

const nameOf = (run) => `run ${run.number}${levels.length > 1 ? ` (${levels[run.level].name})` : ""}`;
const ordered = d3.sort(runs, (run) => -run.level);
const places = [null, start, centre, ...ordered.map(({ x }) => x)];
const names = ["Go to…", "the first design", "the centre of the runs", ...ordered.map(nameOf)];
const goTo = menu("Go to", names, 0, (k) => k && update({ x: places[k] }));
goTo.onblur = () => (goTo.selectedIndex = 0);
byId("actions").append(goTo);
byId("answers").append(...answers.map(({ element }) => element));
byId("contours").hidden = ranked.length < 2;
byId("choices").onchange = () => update({ view: chosen.view.value, level: Number(chosen.level?.value ?? 0) });
byId("pin").onclick = () => pin([state.x], "pin");
byId("copy").onclick = () => copy(toCsv([state]), "the design");
byId("message").onclick = () => say("");
addEventListener("paste", ({ target, clipboardData }) => {
  if (!target.matches("textarea, .number, #search")) paste(clipboardData.getData("text"));
});
addEventListener("unhandledrejection", ({ reason }) => say(`The model could not run: ${reason.message}`, "failed"));
addEventListener("redraw", draw);
draw();
