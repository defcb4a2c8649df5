// An output over two axes, as contours through the current design, with the runs and all the limits.

import { nearness, sliceOf } from "axes";
import { levels, outputs, runs } from "content";
import { ask } from "engine";
import { svg } from "lit-html";
import { plot, ticks } from "plot";
import { columnName, limitOf, observed, state, update } from "state";
import { signed } from "text";

const CELLS = 72; // along each axis, between which the predictions are interpolated
const [BANDS, MOST_DOTS, LOGIT_REACH] = [14, 1000, 12];

/** `colour` is "mean", "sd" or "chance". */
export function surface(output, along, colour) {
  const [design, width] = [state.x, Math.min(innerWidth - 52, Math.max(innerWidth - 660, 500), 1060)];
  const height = Math.max(Math.min(width, innerHeight - 270), 320);
  const [x, y] = [along[0].scale(design, [72, width - 74]), along[1].scale(design, [height - 40, 26])];
  const [titles, labels] = d3.transpose(along.map((axis) => [axis.title, axis.labels]));
  const at = (from, values) => along.reduce((own, axis, k) => axis.set(own, values[k]), from);
  const asked = [output, ...d3.filter(outputs.keys(), (k) => k !== output && limitOf(k))].map((k) => {
    const stages = (outputs[k].costly ? [4, 14] : [6, 36]).map((count) => () => {
      const [across, upward] = along.map((axis) => axis.grid(design, count));
      return { along, width: across.length, points: d3.cross(upward, across, (b, a) => at(design, [a, b])) };
    });
    return { ...ask(titles, k, sliceOf(design, along), stages), limit: limitOf(k) };
  });
  const [{ result }, limited] = [asked[0], asked.filter(({ result, limit }) => result && limit)];
  const kind = colour === "chance" && !limited.length ? "mean" : colour;
  const title = kind === "chance" ? "chance of all limits (%)" : `${kind} of ${columnName(output)}`;
  const values = kind === "chance" ? chances(limited) : result ? cells(result, (row) => row[kind]) : [];
  const { bands, key, fill } = contours(values, kind, x, y);
  const broken = limited.map(({ result, limit }) => region("broken", cells(result, limit.excess), 0, [x, y]));
  const sure = limited[0] && region("sure", chances(limited), 95, [x, y]);
  const outer = svg`${key} ${dots(output, along, x, y, kind === "mean" ? fill : () => "white")}
    <text class="across title" x=${d3.mean(x.range())} y=${height - 9}>${titles[0]}</text>
    <text class="across title" transform="translate(8,${d3.mean(y.range())}) rotate(-90)">${titles[1]}</text>
    <circle class="current" cx=${x(along[0].get(design))} cy=${y(along[1].get(design))} r="7"/>`;
  const drag = (a, b) => update({ x: at(state.x, [along[0].round(a), along[1].round(b)]) });
  const name = `${outputs[output].name} over ${titles.join(" and ")}`;
  return plot({ name, title, width, height, x, y, labels, answers: asked, drag }, [bands, broken, sure], outer);
}

/** Something of each prediction, in each cell. */
function cells({ rows, width, along }, value) {
  const lines = d3.range(0, rows.length, width).map((first) => rows.slice(first, first + width).map(value));
  const columns = d3.transpose(lines.map((line) => refined(line, along[0])));
  return d3.transpose(columns.map((column) => refined(column, along[1]))).flat();
}

/** Evenly spaced values at the centres of all the cells, by cubics through four neighbours. Labels stay apart. */
function refined(values, axis) {
  return d3.range(0.5, CELLS).map((cell) => {
    if (axis.labels) return values[Math.floor((cell / CELLS) * values.length)];
    const place = (cell / CELLS) * (values.length - 1);
    const first = Math.min(Math.max(Math.floor(place) - 1, 0), values.length - 4);
    const [t, [a, b, c, d]] = [place - first, values.slice(first, first + 4)];
    return a + t * (b - a + ((t - 1) / 2) * (c - 2 * b + a + ((t - 2) / 3) * (d - 3 * c + 3 * b - a)));
  });
}

/** The outputs are independent, so their chances multiply. A chance is smoother as a logit. */
function chances(limited) {
  const logit = (chance) => Math.min(Math.max(Math.log(chance / (1 - chance)), -LOGIT_REACH), LOGIT_REACH);
  const each = limited.map(({ result, limit }) => cells(result, (row) => logit(limit.chance(row))));
  return each[0].map((_, k) => each.reduce((product, own) => product / (1 + Math.exp(-own[k])), 100));
}

/** Where the cells' values are at least a threshold. The outline runs outside the plot, except at the threshold. */
function region(kind, values, threshold, scales, fill) {
  const [x, y] = scales.map((scale) => d3.scaleLinear([0, CELLS], scale.range()));
  const outward = (cell) => (cell <= 0.5 ? -0.5 : cell >= CELLS - 0.5 ? CELLS + 0.5 : cell);
  const { coordinates } = d3.contours().size([CELLS, CELLS]).contour(values, threshold);
  const rings = coordinates.flat().map((ring) => ring.map(([a, b]) => [x(outward(a)), y(outward(b))]));
  return svg`<path class=${kind} d=${rings.map(d3.line()).join("")} fill=${fill}/>`;
}

/** Filled bands, their key, and the colour of a value. */
function contours(values, kind, x, y) {
  const [[lower, upper], left] = [kind === "chance" ? [0, 100] : d3.extent(values), x.range()[1] + 10];
  if (lower === undefined) return { fill: () => "white" };
  const type = kind === "mean" && lower > 0 && upper > 20 * lower ? d3.scaleLog : d3.scaleLinear;
  const scale = type([lower, upper > lower ? upper : lower + (Math.abs(lower) || 1)], y.range());
  const fill = (value) => d3.interpolateViridis(d3.scaleLinear(y.range(), [0, 1])(scale(value)) || 0);
  const edges = [lower, ...scale.ticks(BANDS).filter((tick) => tick > lower), scale.domain()[1]];
  const steps = d3.pairs(edges, (from, to) => [from, to, fill((from + to) / 2)]);
  const bands = steps.map(([from, , own], k) => region("contour", values, k ? from : -Infinity, [x, y], own));
  const key = steps.map(([from, to, own]) => svg`<path d="M${left},${scale(from)}h10V${scale(to)}h-10" fill=${own}/>`);
  key.push(ticks(scale, 50).map(([at, text]) => svg`<text x=${left + 14} y=${at}>${text}</text>`));
  return { bands, key, fill };
}

/** The level's runs are in the colours of their values, and those of other levels are specks. */
function dots(output, along, x, y, fill) {
  const [values, near] = [observed(output), nearness(output, state.x, along)];
  const [across, upward] = along.map((axis) => axis.ofRuns);
  const placed = d3.filter(runs.keys(), (k) => !isNaN(across[k] + upward[k]));
  const shown = d3.sort(placed, (k) => near[k] + (values[k] !== null)).slice(-MOST_DOTS);
  return shown.map((k) => {
    const [run, own] = [runs[k], values[k] !== null];
    const about = own ? `: ${signed(values[k])}` : `, at level ${levels[run.level].name}`;
    return svg`<circle class="link ${own ? "own" : ""}" cx=${x(across[k])} cy=${y(upward[k])} r=${own ? 5 : 2}
      fill=${own ? fill(values[k]) : "white"} opacity=${own ? 0.45 + 0.55 * near[k] : 0.5}
      @pointerdown=${() => update({ x: run.x })}><title>Run ${run.number}${about}</title></circle>`;
  });
}
