// An output over two axes, as contours through the current design, with the runs and all the limits.

import { nearness, sliceOf } from "axes";
import { levels, outputs, runs } from "content";
import { Query } from "engine";
import { Plot, columnName, observed, ticked } from "plot";
import { limitOf, state, update } from "state";
import { signed } from "text";

const CELLS = 72; // along each axis, between which the predictions are interpolated
const BANDS = 14;
const MOST_DOTS = 1000;
const LOGIT_REACH = 12;

/** Evenly spaced values at the centres of all the cells, by cubics through four neighbours. Labels stay apart. */
function refined(values, axis) {
  return d3.range(CELLS).map((cell) => {
    if (axis.labels) return values[Math.floor(((cell + 0.5) / CELLS) * values.length)];
    const place = ((cell + 0.5) / CELLS) * (values.length - 1);
    const first = Math.min(Math.max(Math.floor(place) - 1, 0), values.length - 4);
    const [t, [a, b, c, d]] = [place - first, values.slice(first)];
    return a + t * (b - a + ((t - 1) / 2) * (c - 2 * b + a + ((t - 2) / 3) * (d - 3 * c + 3 * b - a)));
  });
}

export class Surface extends Plot {
  constructor(output, along, colour) {
    const height = Math.round(Math.max(Math.min(innerWidth - 40, innerHeight - 270, 620), 320));
    super(height, `${outputs[output].name} over ${along[0].title} and ${along[1].title}`);
    Object.assign(this, { output, along, colour, queries: outputs.map((_, k) => new Query(k)) });
    Object.assign(this.margin, { right: 74, top: 26, bottom: 40, left: 62 });
    this.element.classList.add("surface");
    const rounded = (values) => along.map((axis, k) => axis.round(values[k]));
    this.onDrag((...values) => update({ x: this.#at(state.x, rounded(values)) }));
  }

  #at(x, values) {
    return this.along.reduce((design, axis, k) => axis.set(design, values[k]), x);
  }

  #ask(output) {
    const { x } = state;
    const stages = (outputs[output].costly ? [4, 14] : [6, 36]).map((count) => () => {
      const [across, upward] = this.along.map((axis) => axis.grid(x, count));
      return { width: across.length, points: d3.cross(upward, across, (b, a) => this.#at(x, [a, b])) };
    });
    return this.queries[output].ask({ slice: sliceOf(x, this.along), limit: limitOf(output)?.value }, stages);
  }

  /** Something of each prediction, in each cell. */
  #cells({ rows, width }, value) {
    const lines = d3.range(0, rows.length, width).map((first) => rows.slice(first, first + width).map(value));
    const columns = d3.transpose(lines.map((line) => refined(line, this.along[0])));
    return d3.transpose(columns.map((column) => refined(column, this.along[1]))).flat();
  }

  /** The outputs are independent, so their chances multiply. A chance is smoother as a logit. */
  #chances(limited) {
    const logit = (chance) => Math.min(Math.max(Math.log(chance / (1 - chance)), -LOGIT_REACH), LOGIT_REACH);
    const each = limited.map(([result, limit]) => this.#cells(result, (row) => logit(limit.chance(row))));
    return d3.range(CELLS ** 2).map((k) => each.reduce((product, own) => product / (1 + Math.exp(-own[k])), 100));
  }

  draw() {
    const { output, along } = this;
    const asked = d3.range(outputs.length).filter((k) => k === output || limitOf(k));
    const results = new Map(asked.map((k) => [k, this.#ask(k)]));
    const causes = [state.x, JSON.stringify(state.outputs), ...results.values()];
    if (!this.needs(d3.permute(this.queries, asked), ...causes)) return;
    const limited = [...results].map(([k, result]) => [result, limitOf(k)]).filter((pair) => pair.every(Boolean));
    const kind = this.colour === "chance" && !limited.length ? "mean" : this.colour;
    const title = { mean: columnName(output), sd: `sd of ${columnName(output)}`, chance: "chance of all limits (%)" };
    const [x, y] = [along[0].scale(state.x, this.across), along[1].scale(state.x, this.upward)];
    this.frame(x, y, title[kind], along[0].labels, along[1].labels);
    this.mark("text.name", { x: d3.mean(this.across), y: this.height - 6 }, this.svg).text(along[0].title);
    const transform = `translate(11,${d3.mean(this.upward)}) rotate(-90)`;
    this.mark("text.name", { transform }, this.svg).text(along[1].title);
    if (!results.get(output)) return;
    const cells = kind === "chance" ? this.#chances(limited) : this.#cells(results.get(output), (row) => row[kind]);
    const colour = this.#contours(cells, kind === "chance" ? [0, 100] : d3.extent(cells));
    for (const [result, limit] of limited) {
      this.#region("broken", this.#cells(result, limit.excess), 0);
    }
    if (limited.length) this.#region("sure", this.#chances(limited), 95);
    this.#runs(kind === "mean" ? colour : () => "white");
    const [cx, cy] = [x(along[0].get(state.x)), y(along[1].get(state.x))];
    this.mark("circle.current", { cx, cy, r: 7 }, this.svg);
  }

  /** Where some cells' values are at least a threshold. The outline runs outside the plot, except at the threshold. */
  #region(kind, cells, threshold) {
    const [x, y] = [this.across, this.upward].map((pixels) => d3.scaleLinear([0, CELLS], pixels));
    const outward = (cell) => (cell <= 0.5 ? -0.5 : cell >= CELLS - 0.5 ? CELLS + 0.5 : cell);
    const { coordinates } = d3.contours().size([CELLS, CELLS]).contour(cells, threshold);
    const rings = coordinates.flat().map((ring) => ring.map(([a, b]) => [x(outward(a)), y(outward(b))]));
    return this.mark(`path.${kind}`, { d: rings.map(d3.line()).join("") });
  }

  /** Filled bands and their key. Returns the colour of a value. */
  #contours(cells, [lower = 0, upper = 0]) {
    const scale = lower > 0 && upper > 20 * lower && this.colour === "mean" ? d3.scaleLog : d3.scaleLinear;
    const key = scale([lower, upper > lower ? upper : lower + (Math.abs(lower) || 1)], this.upward);
    const share = key.copy().range([0, 1]);
    const colour = (value) => d3.interpolateViridis(share(value) || 0);
    const edges = [lower, ...key.ticks(BANDS).filter((tick) => tick > lower), key.domain()[1]];
    const left = this.across[1] + 10;
    for (const [from, to] of d3.pairs(edges)) {
      const fill = colour((from + to) / 2);
      this.#region("contour", cells, from === lower ? -Infinity : from).attr("fill", fill);
      this.mark("rect", { x: left, y: key(to), width: 10, height: key(from) - key(to), fill }, this.svg);
    }
    this.mark("g", { transform: `translate(${left + 10},0)` }, this.svg).call(ticked(d3.axisRight(key), 50));
    return colour;
  }

  /** The level's runs are in the colours of their values, and those of other levels are specks. */
  #runs(colour) {
    const [y, near] = [observed(this.output, state.level), nearness(this.output, state.x, this.along)];
    const [across, upward] = this.along.map((axis) => axis.ofRuns);
    const placed = d3.filter(runs.keys(), (k) => !isNaN(across[k] + upward[k]));
    for (const k of d3.sort(placed, (k) => near[k] + (y[k] !== null)).slice(-MOST_DOTS)) {
      const [run, own] = [runs[k], y[k] !== null];
      const look = own
        ? { r: 5, fill: colour(y[k]), opacity: 0.45 + 0.55 * near[k] }
        : { r: 2, fill: "white", opacity: 0.5 };
      const place = { cx: this.x(across[k]), cy: this.y(upward[k]) };
      const dot = this.mark(`circle.link.${own ? "own" : "other"}`, { ...place, ...look }, this.svg);
      dot.on("pointerdown", () => update({ x: run.x }));
      dot
        .append("title")
        .text(`Run ${run.number}${own ? `: ${signed(y[k])}` : `, at level ${levels[run.level].name}`}`);
    }
  }
}
