// The lines along which a design can move: one for each input, and one for each of an output's directions.

import { inputs, levels, outputs, runs, titleOf, top } from "content";
import { absent } from "region";
import { listed, signed } from "text";

const [SLIDER_STEPS, LEADING_SHARE] = [100, 0.8];

/** Whether some values are spread over decades, rather than evenly. */
export function spansDecades(values) {
  const [lower, upper] = d3.extent(values);
  return lower > 0 && upper > 30 * lower && d3.median(values) < upper / 5;
}

/**
 * An axis, from its `id` and `title` and three functions. `get` and `set` are for its value in a design. `flatten`
 * gives what is left of a difference between scaled designs, once the axis has moved to close it.
 */
function makeAxis(own) {
  const { get, column, labels, whole } = own;
  const lacks = ({ level }, k) => levels[level].has[column] === false || absentInRuns[k].has(column);
  const ofRuns = runs.map((run, k) => (lacks(run, k) ? NaN : get(run.x)));
  const range = own.range ?? d3.extent(ofRuns);
  const [extent, log] = [range[1] - range[0], !labels && spansDecades(ofRuns)];
  const steps = whole && !log ? Math.min(extent, SLIDER_STEPS) : SLIDER_STEPS;
  // More digits are shown where the range is narrow beside the values.
  const digits = 6 + Math.min(Math.max(Math.floor(Math.log10(Math.abs(range[0]) / extent)), 0), 9);

  /** From values to pixels. It reaches beyond the range if the design does. */
  function scale(x, pixels) {
    const domain = labels ? [-0.5, labels.length - 0.5] : d3.extent([...range, get(x)]);
    return (log && domain[0] > 0 ? d3.scaleLog : d3.scaleLinear)(domain, pixels);
  }

  /** A value that a pointer chose, without the digits that mean nothing. */
  function round(value) {
    if (labels) return Math.min(Math.max(Math.round(value), 0), labels.length - 1);
    if (whole || !extent) return extent ? Math.round(value) : range[0];
    const step = 10 ** Math.floor(Math.log10((log ? Math.abs(value) || 1 : extent) / (2 * SLIDER_STEPS)));
    return Number((Math.round(value / step) * step).toPrecision(14));
  }

  const grid = (x, count) => (labels ? [...labels.keys()] : d3.range(count).map(scale(x, [0, count - 1]).invert));
  const format = (value) => (labels ? labels[value] : signed(value, digits));
  return { ...own, ofRuns, range, extent, steps, digits, scale, round, grid, format };
}

function inputAxis(input, column) {
  const [get, set] = [(x) => x[column], (x, value) => x.with(column, value)];
  return makeAxis({ ...input, id: column, title: titleOf(input), column, get, set, flatten: (own) => set(own, 0) });
}

/** A weighted sum of the inputs on their learned scales. */
function direction(output, [weights, slopes], number) {
  const along = (values) => d3.sum(values, (value, k) => value * weights[k]);
  const moved = (values, change) => values.map((value, k) => value + change * slopes[k]);
  const get = (x) => along(scaled(output, x));
  const raw = (values, x) => values.map((value, k) => scales[output][k]?.invert(value) ?? x[k]);
  const set = (x, value) => raw(moved(scaled(output, x), value - get(x)), x);
  const order = d3.sort(weights.keys(), (k) => -Math.abs(weights[k]));
  const shares = d3.cumsum(order, (k) => weights[k] ** 2);
  const leading = order.slice(0, d3.bisect(shares, LEADING_SHARE) + 1);
  const note = `Mostly ${listed(leading.map((k) => `${weights[k] > 0 ? "+" : "−"}${inputs[k].name}`))}`;
  const title = `direction ${number}`;
  return makeAxis({ id: title, title, note, weights, get, set, flatten: (own) => moved(own, -along(own)) });
}

const absentInRuns = runs.map((run) => absent(run.x));
const scales = outputs.map((output) => output.scales.map((knots) => knots && d3.scaleLinear(...knots)));
const scaled = (output, x) => scales[output].map((scale, k) => (scale ? scale(x[k]) : inputs[k].labels ? x[k] : 0));
const scaledRuns = outputs.map((_, output) => runs.map((run) => scaled(output, run.x)));

export const axes = inputs.map(inputAxis);
export const directions = outputs.map((own, output) => own.directions.map((each, k) => direction(output, each, k + 1)));

const importance = ({ column }) => levels[top].has[column] + d3.max(outputs, ({ activity }) => activity[column]);

/** The inputs that vary, the most important first. */
export const ranked = d3.sort(axes, (axis) => -importance(axis)).filter((axis) => axis.extent);

let kept = {}; // The plots are drawn several times at each design, as their predictions come in.

/** For each run, from 1 in the slice through `x` along some axes to 0 far from it. Inputs count by their activity. */
export function nearness(output, x, along) {
  if (kept.x !== x) kept = { x };
  const [here, { activity }] = [scaled(output, x), outputs[output]];
  const offset = (run) => run.map((value, k) => (inputs[k].labels ? 2 * (value !== here[k]) : value - here[k]));
  return (kept[[output, ...along.map(({ id }) => id)]] ??= (kept[output] ??= scaledRuns[output].map(offset))
    .map((whole) => along.reduce((rest, axis) => axis.flatten(rest), whole))
    .map((rest) => Math.exp(-1.5 * rest.reduce((sum, value, k) => sum + activity[k] * value * value, 0))));
}

/** Equal for all designs in one slice, to within rounding. */
export function sliceOf(x, along) {
  const corner = along.reduce((design, axis) => axis.set(design, axis.range[0]), x);
  const values = [...corner, ...along.flatMap((axis) => axis.scale(x, [0, 1]).domain())];
  return values.map((value) => value.toPrecision(10)).join();
}
