// Plots of a mean and its band: along an axis through the current design, or along a curve.

import { nearness, sliceOf, spansDecades } from "axes";
import { outputs, runs, top } from "content";
import { ask } from "engine";
import { svg } from "lit-html";
import { plot } from "plot";
import { columnName, limitOf, observed, state, update } from "state";
import { predicted } from "text";

const [WIDTH, ACROSS, MARGIN] = [260, [50, 252], 22];
const [MOST_DOTS, SHADES] = [300, 12];

/** An output's profiles along some axes, which share a scale. `here` is its prediction at the current design. */
export function profiles(output, along, here, height) {
  const [{ x: design, level }, y] = [state, observed(output)];
  const asked = along.map((axis) => {
    const stages = (axis.labels ? [0] : outputs[output].costly ? [9, 18] : [18, 72]).map((count) => () => {
      const values = axis.grid(design, count);
      return { values, points: values.map((value) => axis.set(design, value)) };
    });
    return [...new Set([level, top])].map((level) => ask(axis.id, output, sliceOf(design, [axis]), stages, { level }));
  });
  const rows = (answers) => [here ?? {}, ...answers.flatMap(({ result }) => result?.rows ?? [])];
  const own = verticalScale(y, rows(asked.map(([first]) => first)), limitOf(output), height);
  const joint = verticalScale(y, rows(asked.flat()), limitOf(output), height);
  // The top level joins the scale unless it would flatten this one, as it may in other units.
  const scale = joint(own.domain()[0]) - joint(own.domain()[1]) > height / 5 ? joint : own;
  const value = here && predicted(here.mean, here, outputs[output]);
  return along.map((axis, k) => {
    const [x, [{ result }, reference]] = [axis.scale(design, ACROSS), asked[k]];
    const drag = (place) => update({ x: axis.set(state.x, axis.round(place)) });
    const frame = { name: `${outputs[output].name} against ${axis.title}`, title: columnName(output), value, drag };
    const marks = [
      dots(axis.ofRuns.map(x), y.map(scale), nearness(output, design, [axis])),
      prediction(x, scale, result, axis.labels, limitOf(output)),
      reference?.result && svg`<path class="reference" d=${paths(x, scale, reference.result, axis.labels).mean}/>`,
      cursor(x(axis.get(design)), scale, here),
    ];
    return plot({ ...frame, width: WIDTH, height, x, y: scale, labels: [axis.labels], answers: asked[k] }, marks);
  });
}

/** A whole curve at the current design. A press chooses the position that the other plots show. */
export function curve(output, answer, height = 180) {
  const [{ name, positions, order, y: values }, { position }] = [outputs[output], state.outputs[output]];
  const [{ rows }, range] = [answer.result, d3.extent(values.filter((_, k) => runs[k].level === state.level).flat())];
  const x = (spansDecades(positions) ? d3.scaleLog : d3.scaleLinear)(d3.extent(positions), ACROSS);
  const y = verticalScale(range, rows, limitOf(output), height);
  const drag = (value) => update({ position: d3.minIndex(positions, (own) => Math.abs(own - value)) }, output);
  const sorted = { values: d3.permute(positions, order), rows: d3.permute(rows, order) };
  const marks = [prediction(x, y, sorted, false, limitOf(output)), cursor(x(positions[position]), y, rows[position])];
  return plot({ name: `The curve ${name}`, title: "", width: WIDTH, height, x, y, answers: [answer], drag }, marks);
}

/** A scale for an output's predictions, on which its runs and its limit also fit. */
function verticalScale(observed, rows, limit, height) {
  const values = [...observed, limit?.value, ...rows.flatMap((row) => [row.lower, row.upper])].filter(Number.isFinite);
  const [log, pixels] = [spansDecades(observed), [height - MARGIN, MARGIN]];
  const [lower = 1, upper = 1] = d3.extent(log ? values.filter((value) => value > 0) : values);
  if (log) return d3.scaleLog([lower / 1.2, upper * 1.2], pixels).clamp(true); // an interval may reach below zero
  const margin = (upper - lower) / 30 || Math.abs(upper) / 30 || 1;
  return d3.scaleLinear([lower - margin, upper + margin], pixels).nice(12); // round ends seldom move in a drag
}

/** The line through some predictions' means, and their 95% band. Each label has a short stretch of its own. */
function paths(x, y, { values, rows }, labelled) {
  const steps = labelled ? [-0.3, 0.3, NaN] : [0];
  const points = rows.flatMap((row, k) => steps.map((step) => ({ ...row, value: values[k] + step })));
  const [across, up] = [(point) => x(point.value), (name) => (point) => y(point[name])];
  const path = (shape) => shape.defined(({ value, mean }) => !isNaN(value + mean)).curve(d3.curveMonotoneX)(points);
  return { mean: path(d3.line(across, up("mean"))), band: path(d3.area(across, up("lower"), up("upper"))) };
}

/** Those, over hatching on the side of any limit that breaks it. */
function prediction(x, y, result, labelled, limit) {
  const { mean, band } = result ? paths(x, y, result, labelled) : {};
  const broken = limit && `M0,${y(limit.value)}H${WIDTH}v${limit.most ? -999 : 999}H0Z`;
  return svg`<path class="broken" d=${broken}/><path class="band" d=${band}/><path class="mean" d=${mean}/>`;
}

/** The nearest runs, as a path for each of a few shades, which is much faster than an element for each run. */
function dots(x, y, near) {
  const placed = d3.filter(y.keys(), (k) => !isNaN(x[k] + y[k])).sort((a, b) => near[b] - near[a]);
  const shades = d3.groups(placed.slice(0, MOST_DOTS), (k) => 0.06 + (0.8 * Math.round(near[k] * SHADES)) / SHADES);
  const path = (own) => own.map((k) => `M${x[k]},${y[k]}h0`).join("");
  return shades.map(([opacity, own]) => svg`<path class="runs" d=${path(own)} opacity=${opacity}/>`);
}

/** The design's own place and interval. */
function cursor(x, y, row) {
  if (!row) return "";
  return svg`<path class="cursor" d="M${x},0V999"/><path class="interval" d="M${x},${y(row.lower)}V${y(row.upper)}"/>
    <circle class="current" cx=${x} cy=${y(row.mean)} r="4.5"/>`;
}
