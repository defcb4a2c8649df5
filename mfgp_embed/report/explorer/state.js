// All that the user has chosen. The tab keeps it over a reload.

import { inputs, outputs, packed, runs, top } from "content";
import { axes, ranked } from "axes";
import { unlike } from "region";

const SHOWN_INPUTS = 8;
const SHOWN_OUTPUTS = 3;

export const centre = axes.map((axis) => axis.round(axis.centre));

/** The centre of the runs. With many inputs no run is near it, and then this is most of the way to the nearest one. */
function firstDesign() {
  if (!unlike(centre, top)) return centre;
  const distance = (run) => d3.sum(axes, (axis) => ((axis.get(run.x) - axis.centre) / axis.extent) ** 2);
  const { x } = d3.least(runs, (run) => distance(run) + inputs.length * (top - run.level));
  const between = axes.map((axis, k) => (axis.labels ? x[k] : axis.round(0.8 * x[k] + 0.2 * centre[k])));
  return unlike(between, top) ? x : between;
}

export const start = firstDesign();
export const state = {
  x: start,
  level: top,
  view: "profiles",
  shown: ranked.slice(0, SHOWN_INPUTS).map((axis) => axis.column),
  outputs: outputs.map(({ columns }, k) => ({ shown: k < SHOWN_OUTPUTS, side: "", position: columns.length >> 1 })),
  output: 0, // that of the map and the contours
  across: [0, 1], // the contours' inputs, by their ranks
  colour: "mean",
  pins: [],
  pinned: 0,
};

/** A browser may refuse storage, and the page then only forgets. */
function withStorage(use) {
  try {
    use(sessionStorage);
  } catch {}
}

withStorage((storage) => Object.assign(state, JSON.parse(storage.getItem(packed.id))));

export function update(changes = {}) {
  Object.assign(state, changes);
  withStorage((storage) => storage.setItem(packed.id, JSON.stringify(state)));
  redraw();
}

export const redraw = () => dispatchEvent(new Event("redraw"));

/** An output's limit, or undefined. `chance` is that of meeting it, and `excess` is positive where it is broken. */
export function limitOf(output) {
  const { side, limit: value } = state.outputs[output];
  if (!side) return undefined;
  const most = side === "at most";
  const chance = ({ below }) => (most ? below : 1 - below);
  return { value, most, chance, excess: ({ mean }) => (most ? mean - value : value - mean) };
}
