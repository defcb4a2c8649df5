// Whether a design is like the runs, by the bounds that `predict` warns by.

import { conditions, inputs, levels, runs } from "content";
import { plain } from "text";

/** The columns of the conditional inputs that a design does not have. A condition comes after its parent's. */
export function absent(x) {
  const found = new Set();
  for (const { column, parent, absentAt } of conditions) {
    if (found.has(parent) || absentAt.includes(x[parent])) found.add(column);
  }
  return found;
}

function withFillers(x) {
  const [filled, gone] = [[...x], absent(x)];
  for (const { column, filler } of conditions) if (gone.has(column)) filled[column] = filler;
  return filled;
}

/** The level's run at this design, if there is one. */
export function runAt(design, level) {
  const x = withFillers(design);
  return runs.find((run) => run.level === level && run.x.every((value, k) => value === x[k] || !levels[level].has[k]));
}

/** Why a design is unlike the runs, or undefined if it is like them. */
export function unlike(design, level) {
  const x = withFillers(design);
  const { ranges, spans, columns, centre, scale, ties, radii } = levels[level];
  const outside = ([column, lower, upper]) => x[column] < lower || x[column] > upper;
  for (const [column] of ranges.filter(outside)) {
    const { name, range } = inputs[column];
    return `${name} is ${plain(x[column])}, and the runs span ${plain(range[0], 5)} to ${plain(range[1], 5)}.`;
  }
  for (const [column] of spans.filter(outside)) {
    return `The runs of level ${levels[level].name} do not reach this value of ${inputs[column].name}.`;
  }
  const standardised = columns.map((column, k) => (x[column] - centre[k]) / scale[k]);
  if (d3.transpose(ties).some((tie) => Math.abs(d3.sum(tie, (weight, k) => weight * standardised[k])) > 1)) {
    return "It breaks a relation between the inputs that holds in every run.";
  }
  const radius = Math.hypot(...standardised) / Math.sqrt(columns.length || 1);
  if (radius < radii[0]) return "It is much nearer to the centre than any run is.";
  if (radius > radii[1]) return "It is much farther from the centre than any run is.";
}
