// What all plots share: their frame, their marks and the pointer.

import { outputs, runs } from "content";
import { make } from "controls";
import { redraw, state } from "state";
import { shortened, signed } from "text";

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
    const stale = queries.some((query) => query.stale);
    this.element.classList.toggle("stale", stale);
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
    this.mark("g", { transform: `translate(0,${bottom})` }, svg).call(ticked(d3.axisBottom(x), 70, xLabels));
    this.mark("g", { transform: `translate(${left},0)` }, svg).call(ticked(d3.axisLeft(y), 40, yLabels));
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

/** An output's value in each run of a level, at the chosen position if it is a curve. Other runs have null. */
export const observed = (output, level) =>
  runs.map((run, k) => (run.level === level ? outputs[output].y[k][state.outputs[output].position] : null));

export const columnName = (output) => outputs[output].columns[state.outputs[output].position];
