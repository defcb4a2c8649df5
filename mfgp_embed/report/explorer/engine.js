// Predictions, which workers make a few at a time so that the newest and most urgent question is answered first.

import { outputs, packed } from "content";
import { redraw, state } from "state";

const CHUNK = 18; // two of the graphs' blocks
const MOST_WORKERS = 4;
const GATHER = 150; // milliseconds over which plots' answers are gathered, since drawing takes time from the workers

let gathering;

class Engine {
  pending = new Set();
  #worker = new Worker(import.meta.resolve("worker"), { type: "module" });
  #running = false;

  constructor(graphs) {
    this.#worker.postMessage({ ...packed, graphs });
  }

  predict(question) {
    return new Promise((resolve, reject) => {
      this.#worker.onmessage = ({ data }) => (data.error ? reject(new Error(data.error)) : resolve(data));
      this.#worker.onerror = ({ message }) => reject(new Error(message ?? "The worker did not start"));
      this.#worker.postMessage(question);
    });
  }

  /** The current design comes first, but never twice running, so that plots follow a drag. Then come coarse stages. */
  async run() {
    if (this.#running) return;
    this.#running = true;
    for (let last; this.pending.size;) {
      const rank = (query) => (query.urgent ? (query === last ? Infinity : -1) : query.stage);
      last = d3.least(this.pending, rank);
      this.pending.delete(last);
      await last.step();
    }
    this.#running = false;
  }
}

// Each output belongs to one worker, so that only one holds its factors.
const count = Math.min(outputs.length, navigator.hardwareConcurrency ?? 1, MOST_WORKERS);
const engines = d3.range(count).map((own) => new Engine(packed.graphs.map((each, k) => k % count === own && each)));

/** Forget the questions of plots that are gone. */
export function dropPlots() {
  for (const { pending } of engines) for (const query of pending) if (!query.urgent) pending.delete(query);
}

/** One plot's question about an output, and its latest answer. */
export class Query {
  stage = 0;
  #key;
  #steps;
  #result;

  constructor(output, urgent = false) {
    Object.assign(this, { output, urgent, engine: engines[output % count] });
  }

  /**
   * The latest answer, which may be that of an earlier question. The page is redrawn when there is a better one.
   * `slice` tells the points apart from others, and each of `stages` gives finer `points` than the one before.
   */
  ask({ slice, level = state.level, limit = 0, position = state.outputs[this.output].position }, stages) {
    const key = JSON.stringify([slice, level, limit, position]);
    if (key !== this.#key) {
      [this.#key, this.stage] = [key, 0];
      this.#steps = this.#answer(key, { output: this.output, level, position }, limit, stages);
      this.engine.pending.add(this);
      queueMicrotask(() => this.engine.run());
    }
    return this.#result;
  }

  get stale() {
    return this.#result?.key !== this.#key;
  }

  get busy() {
    return this.stale || !this.#result.final;
  }

  async step() {
    if (!(await this.#steps.next()).done) this.engine.pending.add(this);
  }

  async *#answer(key, question, limit, stages) {
    for (const [stage, make] of stages.entries()) {
      const [grid, rows] = [make(), []];
      for (let start = 0; start < grid.points.length; start += CHUNK) {
        if (start || stage) yield;
        const points = grid.points.slice(start, start + CHUNK).map((x) => [...x, limit]);
        for (const row of await this.engine.predict({ ...question, points })) rows.push(row);
      }
      this.#result = { ...grid, ...question, key, rows, final: stage === stages.length - 1 };
      if (key === this.#key) this.stage++;
      if (this.urgent || !this.engine.pending.size) redraw();
      else gathering ??= setTimeout(() => redraw((gathering = null)), GATHER);
    }
  }
}
