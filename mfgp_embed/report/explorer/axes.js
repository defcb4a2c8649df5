// The lines along which a design can move: one for each input, and one for each of an output's directions.

import { inputs, levels, outputs, runs, titleOf, top } from "content";
import { absent } from "region";
import { listed, signed } from "text";

const SLIDER_STEPS = 100;
const LEADING_SHARE = 0.8;

/** Whether some values are spread over decades, rather than evenly. */
export function spansDecades(values) {
  const [lower, upper] = d3.extent(values);
  return lower > 0 && upper > 30 * lower && d3.median(values) < upper / 5;
}

/** A subclass has an `id`, a `title` and a `range`, and can `get` and `set` its value in a design. */
class Axis {
  get extent() {
    return this.range[1] - this.range[0];
  }

  /** From values to pixels. It reaches beyond the range if the design does. */
  scale(x, pixels) {
    const domain = this.labels ? [-0.5, this.labels.length - 0.5] : d3.extent([...this.range, this.get(x)]);
    return (this.log && domain[0] > 0 ? d3.scaleLog : d3.scaleLinear)(domain, pixels);
  }

  grid(x, count) {
    return this.labels ? d3.range(this.labels.length) : d3.range(count).map(this.scale(x, [0, count - 1]).invert);
  }

  get steps() {
    return this.whole && !this.log ? Math.min(this.extent, SLIDER_STEPS) : SLIDER_STEPS;
  }

  /** A value that a pointer chose, without the digits that mean nothing. */
  round(value) {
    if (this.labels) return Math.min(Math.max(Math.round(value), 0), this.labels.length - 1);
    if (this.whole || !this.extent) return this.extent ? Math.round(value) : this.range[0];
    const step = 10 ** Math.floor(Math.log10((this.log ? Math.abs(value) || 1 : this.extent) / (2 * SLIDER_STEPS)));
    return Number((Math.round(value / step) * step).toPrecision(14));
  }

  /** Each run's value, or NaN where a run lacks the input. */
  get ofRuns() {
    const lacks = ({ x, level }) => levels[level].has[this.column] === false || absent(x).has(this.column);
    return (this.known ??= runs.map((run) => (lacks(run) ? NaN : this.get(run.x))));
  }

  /** Significant digits to show, which are more where the range is narrow beside the values. */
  get digits() {
    return 6 + Math.min(Math.max(Math.floor(Math.log10(Math.abs(this.range[0]) / this.extent)), 0), 9);
  }

  format(value) {
    return this.labels ? this.labels[value] : signed(value, this.digits);
  }
}

class InputAxis extends Axis {
  constructor(input, column) {
    super();
    const share = d3.max(outputs, ({ activity }) => activity[column]);
    Object.assign(this, input, { id: column, column, share, title: titleOf(input) });
    this.log = !input.labels && spansDecades(this.ofRuns);
  }

  get(x) {
    return x[this.column];
  }

  set(x, value) {
    return x.with(this.column, value);
  }

  /** What is left of a difference between scaled designs, once this axis has moved to close it. */
  flatten(offset) {
    return offset.with(this.column, 0);
  }
}

/** A weighted sum of the inputs on their learned scales. */
class Direction extends Axis {
  constructor(output, [weights, slopes], k) {
    super();
    Object.assign(this, { id: `direction ${k}`, output, weights, slopes, title: `direction ${k + 1}` });
    this.range = d3.extent(scaledRuns[output], (scaled) => this.#along(scaled));
    const order = d3.sort(weights.keys(), (column) => -Math.abs(weights[column]));
    const shares = d3.cumsum(order, (column) => weights[column] ** 2);
    const count = d3.bisect(shares, LEADING_SHARE) + 1;
    const named = order.slice(0, count).map((column) => `${weights[column] > 0 ? "+" : "−"}${inputs[column].name}`);
    this.note = `Mostly ${listed(named)}`;
  }

  get(x) {
    return this.#along(scaled(this.output, x));
  }

  set(x, value) {
    const change = value - this.get(x);
    return scales[this.output].map((scale, k) => (scale ? scale.invert(scale(x[k]) + change * this.slopes[k]) : x[k]));
  }

  flatten(offset) {
    const change = this.#along(offset);
    return offset.map((value, k) => value - change * this.slopes[k]);
  }

  #along(values) {
    return d3.sum(values, (value, k) => value * this.weights[k]);
  }
}

const scales = outputs.map((output) => output.scales.map((knots) => knots && d3.scaleLinear(...knots)));
const scaled = (output, x) => scales[output].map((scale, k) => (scale ? scale(x[k]) : inputs[k].labels ? x[k] : 0));
const scaledRuns = outputs.map((_, output) => runs.map((run) => scaled(output, run.x)));

export const axes = inputs.map((input, column) => new InputAxis(input, column));
export const directions = outputs.map((own, output) => own.directions.map((each, k) => new Direction(output, each, k)));

/** The inputs that vary, the most important first. */
export const ranked = d3.sort(
  axes.filter((axis) => axis.extent),
  (axis) => -axis.share - levels[top].has[axis.column],
);

/** For each run, from 1 in the slice through `x` along some axes to 0 far from it. Inputs count by their activity. */
export function nearness(output, x, along) {
  const [here, { activity }] = [scaled(output, x), outputs[output]];
  return scaledRuns[output].map((run) => {
    const whole = run.map((value, k) => (inputs[k].labels ? 2 * (value !== here[k]) : value - here[k]));
    const offset = along.reduce((rest, axis) => axis.flatten(rest), whole);
    return Math.exp(-1.5 * offset.reduce((sum, value, k) => sum + activity[k] * value * value, 0));
  });
}

/** Equal for all designs in one slice, to within rounding. */
export function sliceOf(x, along) {
  const corner = along.reduce((design, axis) => axis.set(design, axis.range[0]), x);
  const values = [...corner, ...along.flatMap((axis) => axis.scale(x, [0, 1]).domain())];
  return values.map((value) => value.toPrecision(10)).join();
}
