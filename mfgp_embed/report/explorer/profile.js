// Plots of a mean and its band: along an axis through the current design, or along a curve.

import { nearness, sliceOf, spansDecades } from "axes";
import { levels, outputs, runs, top } from "content";
import { Query } from "engine";
import { Plot, columnName, observed } from "plot";
import { limitOf, state, update } from "state";
import { predicted } from "text";

const MOST_DOTS = 300;
const SHADES = 12;

/** A scale for an output's predictions, on which its runs also fit. */
function verticalScale(observed, rows, limit, pixels) {
  const values = [...observed, limit?.value, ...rows.flatMap((row) => [row.lower, row.upper])].filter(Number.isFinite);
  const log = spansDecades(observed);
  const [lower = 1, upper = 1] = d3.extent(log ? values.filter((value) => value > 0) : values);
  if (log) return d3.scaleLog([lower / 1.2, upper * 1.2], pixels).clamp(true); // an interval may reach below zero
  const margin = (upper - lower) / 30 || Math.abs(upper) / 30 || 1;
  return d3.scaleLinear([lower - margin, upper + margin], pixels).nice(12); // round ends seldom move in a drag
}

export class Profile extends Plot {
  constructor(output, axis, height) {
    super(height, `${outputs[output].name} against ${axis.title}`);
    Object.assign(this, { output, axis, own: new Query(output), reference: new Query(output) });
    this.onDrag((value) => update({ x: axis.set(state.x, axis.round(value)) }));
  }

  ask() {
    const { axis, output } = this;
    if (this.design !== state.x) [this.design, this.slice] = [state.x, sliceOf(state.x, [axis])];
    const { design: x, slice } = this;
    const stages = (axis.labels ? [0] : outputs[output].costly ? [9, 18] : [18, 72]).map((count) => () => {
      const values = axis.grid(x, count);
      return { values, points: values.map((value) => axis.set(x, value)) };
    });
    this.result = this.own.ask({ slice }, stages);
    this.above = state.level < top && this.reference.ask({ slice, level: top }, stages);
  }

  /** `others` are all the profiles of the output, which share a scale, and `here` is the current prediction. */
  draw(others, here) {
    const { axis, output, result, above } = this;
    const [limit, y] = [limitOf(output), observed(output, state.level)];
    const rows = [here ?? {}, ...others.flatMap((other) => other.result?.rows ?? [])];
    const own = verticalScale(y, rows, limit, this.upward);
    // The top level joins the scale unless it would flatten this one, as it may in other units.
    const both = [...rows, ...others.flatMap((other) => other.above?.rows ?? [])];
    const joint = verticalScale(y, both, limit, this.upward);
    const scale = joint(own.domain()[0]) - joint(own.domain()[1]) > this.height / 5 ? joint : own;
    const causes = [result, above, here, JSON.stringify([scale.domain(), limit])];
    if (!this.needs(state.level < top ? [this.own, this.reference] : [this.own], ...causes)) return;
    this.frame(axis.scale(state.x, this.across), scale, columnName(output), axis.labels);
    const now = here ? predicted(here.mean, here, outputs[output]) : "";
    this.mark("text.now", { x: this.across[1], y: this.margin.top - 8 }, this.svg).text(now);
    this.limit(limit);
    this.#runs(y);
    if (result) this.prediction(result, "mean", axis.labels);
    if (above) this.prediction(above, "reference", axis.labels);
    this.cursor(axis.get(state.x), here);
  }

  /** The nearest runs, as a path for each of a few shades, which is much faster than an element for each run. */
  #runs(y) {
    const [x, near] = [this.axis.ofRuns, nearness(this.output, state.x, [this.axis])];
    const placed = d3.filter(y.keys(), (k) => y[k] !== null && !isNaN(x[k]));
    const shown = d3.sort(placed, (k) => -near[k]).slice(0, MOST_DOTS);
    for (const [shade, own] of d3.group(shown, (k) => Math.round(near[k] * SHADES))) {
      const d = own.map((k) => `M${this.x(x[k])},${this.y(y[k])}h0`).join("");
      this.mark("path.runs", { d, opacity: 0.06 + (0.8 * shade) / SHADES });
    }
  }
}

/** A whole curve at the current design. A press chooses the position that the other plots show. */
export class Curve extends Plot {
  constructor(output) {
    super(170, `The curve ${outputs[output].name}`);
    const { positions, y } = outputs[output];
    Object.assign(this, { output, positions, order: d3.sort(positions.keys(), (k) => positions[k]) });
    this.ranges = levels.map((_, level) => d3.extent(y.filter((_, k) => runs[k].level === level).flat()));
    this.margin.top = 8;
    this.onDrag((value) => this.choose(d3.minIndex(positions, (own) => Math.abs(own - value))));
  }

  choose(position) {
    state.outputs[this.output].position = position;
    update();
  }

  draw(query, result) {
    const { output, order, positions } = this;
    const [limit, { position }] = [limitOf(output), state.outputs[output]];
    if (!this.needs([query], result, position, JSON.stringify(limit)) || !result) return;
    const x = (spansDecades(positions) ? d3.scaleLog : d3.scaleLinear)(d3.extent(positions), this.across);
    this.frame(x, verticalScale(this.ranges[result.level], result.rows, limit, this.upward), "");
    this.limit(limit);
    this.prediction({ values: d3.permute(positions, order), rows: d3.permute(result.rows, order) }, "mean");
    this.cursor(positions[position], result.rows[position]);
  }
}
