// All that the user has chosen. The tab keeps it over a reload.

import { axes, ranked } from "axes";
import { outputs, packed, runs, top, typical } from "content";
import { unlike } from "region";

const [SHOWN_INPUTS, SHOWN_OUTPUTS] = [8, 3];

export const centre = axes.map((axis, k) => axis.round(typical[k]));

/** The centre of the runs. With many inputs no run is near it, and then this is most of the way to the nearest one. */
function firstDesign() {
  const distance = (run) => d3.sum(axes, (axis, k) => ((run.x[k] - typical[k]) / axis.extent) ** 2);
  const { x } = d3.least(runs, (run) => distance(run) + axes.length * (top - run.level));
  const between = axes.map((axis, k) => (axis.labels ? x[k] : axis.round(0.8 * x[k] + 0.2 * centre[k])));
  return [centre, between].find((design) => !unlike(design, top)) ?? x;
}

export const start = firstDesign();
export const state = {
  x: start,
  level: top,
  view: "Profiles",
  shown: ranked.slice(0, SHOWN_INPUTS).map((axis) => axis.column),
  search: "",
  outputs: outputs.map(({ columns }, k) => ({ shown: k < SHOWN_OUTPUTS, side: "", position: columns.length >> 1 })),
  output: 0, // that of the map and the contours
  across: [0, 1], // the contours' inputs, by their ranks
  colour: "mean",
  pins: [],
  pinned: 0,
};

// A browser may refuse storage, and the page then only forgets.
try {
  addEventListener("pagehide", () => sessionStorage.setItem(packed.id, JSON.stringify(state)));
  Object.assign(state, JSON.parse(sessionStorage.getItem(packed.id)));
} catch {}

/** Change the state, or one output's part of it, and draw the page again. */
export function update(changes, output) {
  Object.assign(state.outputs[output] ?? state, changes);
  dispatchEvent(new Event("redraw"));
}

/** An output's limit, or undefined. `chance` is that of meeting it, and `excess` is positive where it is broken. */
export function limitOf(output) {
  const { side, limit: value } = state.outputs[output];
  const [most, chance] = [side === "at most", ({ below }) => (most ? below : 1 - below)];
  return side ? { value, most, chance, excess: ({ mean }) => (most ? mean - value : value - mean) } : undefined;
}

/** The name of an output, or of its chosen position if it is a curve. */
export const columnName = (output) => outputs[output].columns[state.outputs[output].position];

/** The same column's value in each run of the chosen level. Other runs have null. */
export const observed = (output) =>
  runs.map((run, k) => (run.level === state.level ? outputs[output].y[k][state.outputs[output].position] : null));
