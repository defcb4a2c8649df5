// The profile of an output along an axis, a curve's prediction, and what all plots share.

import { nearness, sliceOf, spansDecades } from "axes";
import { levels, outputs, runs, top } from "content";
import { make } from "controls";
import { Query } from "engine";
import { limitOf, redraw, state, update } from "state";
import { predicted, shortened, signed } from "text";

const MOST_DOTS = 300;
const SHADES = 12;

/** An image that is as wide as its place. */
export class Plot {
  margin = { left: 50, right: 12, top: 22, bottom: 22 };
  element = make("div.plot", { role: "img" });
  #svg = d3.select(this.element).append("svg");
  #drawn = [];

  constructor(height, ariaLabel) {
    this.element.ariaLabel = ariaLabel;
    this.height = height;
    new ResizeObserver(([{ contentRect }]) => redraw((this.width = contentRect.width))).observe(this.element);
    this.#svg.attr("height", height);
  }

  /** Call `choose` with the place of a press, and of the pointer until its release. */
  onDrag(choose) {
    this.element.onpointerdown = (down) => {
      const scales = [this.x, this.y].map((scale) => scale?.copy().clamp(true));
      if (down.button || !scales[0] || down.target.closest(".link")) return;
      const move = (event) => choose(...d3.pointer(event, this.element).map((pixel, k) => scales[k].invert(pixel)));
      this.element.setPointerCapture(down.pointerId);
      this.element.onpointermove = move;
      if (down.pointerType === "mouse") move(down); // a finger may only be about to scroll
      this.element.onpointerup = move;
    };
    this.element.onlostpointercapture = () => (this.element.onpointermove = this.element.onpointerup = null);
  }

  /** Whether there is anything new to draw, given all that the picture depends on. */
  needs(queries, ...causes) {
    this.element.ariaBusy = queries.some((query) => query.busy);
    this.element.classList.toggle(
      "stale",
      queries.some((query) => query.stale),
    );
    const [before, now] = [this.#drawn, [this.width, ...causes]];
    this.#drawn = now;
    return this.width > 0 && now.some((cause, k) => cause !== before[k]);
  }

  get across() {
    return [this.margin.left, this.width - this.margin.right];
  }

  get upward() {
    return [this.height - this.margin.bottom, this.margin.top];
  }

  /** Start afresh with these scales, whose ticks may be labels. Marks then go into `area`, which clips them. */
  frame(x, y, title, xLabels, yLabels) {
    const [[left, right], [bottom, upper]] = [this.across, this.upward];
    const svg = this.#svg.text(null);
    Object.assign(this, { x, y, svg });
    svg
      .append("g")
      .attr("transform", `translate(0,${bottom})`)
      .call(ticked(d3.axisBottom(x), 70, xLabels));
    svg
      .append("g")
      .attr("transform", `translate(${left},0)`)
      .call(ticked(d3.axisLeft(y), 40, yLabels));
    this.mark("text.title", { x: left, y: upper - 8 }, svg).text(shortened(title, (right - left) / 10));
    const box = { x: left, y: upper, width: right - left, height: bottom - upper };
    this.area = this.mark("svg", { ...box, viewBox: Object.values(box).join(" ") }, svg);
  }

  mark(selector, attributes, parent = this.area) {
    const [tag, ...classes] = selector.split(".");
    const element = parent.append(tag).attr("class", classes.join(" "));
    for (const [name, value] of Object.entries(attributes)) element.attr(name, value);
    return element;
  }

  /** A line through the means of some predictions, after their 95% band unless the line is only for reference. */
  prediction({ values, rows }, kind, labelled) {
    const ends = (value, row) => [-0.3, 0.3, NaN].map((offset) => ({ ...row, value: value + offset }));
    const points = rows.flatMap((row, k) => (labelled ? ends(values[k], row) : { ...row, value: values[k] }));
    const [x, y] = [(point) => this.x(point.value), (name) => (point) => this.y(point[name])];
    const path = (shape) => shape.defined(({ value, mean }) => !isNaN(value + mean)).curve(d3.curveMonotoneX)(points);
    if (kind === "mean") this.mark("path.band", { d: path(d3.area(x, y("lower"), y("upper"))) });
    this.mark(`path.${kind}`, { d: path(d3.line(x, y("mean"))) });
  }

  /** Hatch the side of a limit that breaks it. */
  limit(limit) {
    if (!limit) return;
    const edge = this.y(limit.value);
    this.mark("rect.broken", { x: -9, y: limit.most ? -9 : edge, width: 9999, height: limit.most ? edge + 9 : 9999 });
  }

  /** The design's own place and interval. */
  cursor(value, row) {
    const x = this.x(value);
    this.mark("line.cursor", { x1: x, x2: x, y1: 0, y2: this.height });
    if (row) this.mark("line.interval", { x1: x, x2: x, y1: this.y(row.lower), y2: this.y(row.upper) });
    if (row) this.mark("circle.current", { cx: x, cy: this.y(row.mean), r: 4.5 }, this.svg);
  }
}

/** An axis with ticks about this many pixels apart. */
export function ticked(axis, spacing, labels) {
  const scale = axis.scale();
  const count = Math.max(Math.abs(scale.range()[1] - scale.range()[0]) / spacing, 2);
  axis.tickSize(3).tickSizeOuter(0);
  if (labels) {
    const every = Math.ceil(labels.length / count / 1.5);
    const room = spacing > 50 ? Math.floor((count * 12 * every) / labels.length) : 8;
    return axis.tickValues(d3.range(0, labels.length, every)).tickFormat((code) => shortened(labels[code], room));
  }
  const ticks = [1, 1.5, 2].map((more) => scale.ticks(more * count)).find((own, k) => own.length > 2 || k === 2);
  const named = scale.base ? ticks.filter(scale.tickFormat(count, "g")) : ticks;
  const every = Math.ceil(named.length / count / 2);
  return axis.tickValues(named.filter((_, k) => k % every === 0)).tickFormat((tick) => signed(tick, 12));
}

/** A scale for an output's predictions, on which its runs also fit. */
function verticalScale(observed, rows, limit, pixels) {
  const values = [...observed, limit?.value, ...rows.flatMap((row) => [row.lower, row.upper])].filter(Number.isFinite);
  const log = spansDecades(observed);
  const [lower = 1, upper = 1] = d3.extent(log ? values.filter((value) => value > 0) : values);
  if (log) return d3.scaleLog([lower / 1.2, upper * 1.2], pixels).clamp(true); // an interval may reach below zero
  const margin = (upper - lower) / 30 || Math.abs(upper) / 30 || 1;
  return d3.scaleLinear([lower - margin, upper + margin], pixels).nice(12); // round ends seldom move in a drag
}

/** An output's value in each run of a level, at the chosen position if it is a curve. Other runs have null. */
export const observed = (output, level) =>
  runs.map((run, k) => (run.level === level ? outputs[output].y[k][state.outputs[output].position] : null));

export const columnName = (output) => outputs[output].columns[state.outputs[output].position];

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
    const stages = (axis.labels ? [0] : outputs[output].costly ? [9, 27] : [18, 72]).map((count) => () => {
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
    const joint = verticalScale(
      y,
      [...rows, ...others.flatMap((other) => other.above?.rows ?? [])],
      limit,
      this.upward,
    );
    const scale = joint(own.domain()[0]) - joint(own.domain()[1]) > this.height / 5 ? joint : own;
    const causes = [result, above, state.x, here, JSON.stringify([scale.domain(), limit])];
    if (!this.needs(state.level < top ? [this.own, this.reference] : [this.own], ...causes)) return;
    this.frame(axis.scale(state.x, this.across), scale, columnName(output), axis.labels);
    if (here)
      this.mark("text.now", { x: this.across[1], y: this.margin.top - 8 }, this.svg).text(
        predicted(here.mean, here, outputs[output]),
      );
    this.limit(limit);
    this.#runs(y);
    if (result) this.prediction(result, "mean", axis.labels);
    if (above) this.prediction(above, "reference", axis.labels);
    this.cursor(axis.get(state.x), here);
  }

  /** The nearest runs, as a path for each of a few shades, which is much faster than an element for each run. */
  #runs(y) {
    const [x, near] = [this.axis.ofRuns, nearness(this.output, state.x, [this.axis])];
    const shown = d3
      .sort(
        d3.filter(y.keys(), (k) => y[k] !== null && !isNaN(x[k])),
        (k) => -near[k],
      )
      .slice(0, MOST_DOTS);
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
