// Predictions, which workers make a few at a time so that the newest and most urgent question is answered first.

import { outputs, packed } from "content";
import { limitOf, state, update } from "state";

const CHUNK = 18; // two of the graphs' blocks
const MOST_WORKERS = 4;
const GATHER = 150; // milliseconds over which plots' answers are gathered, since drawing takes time from the workers

// Each output belongs to one worker, so that only one holds its factors.
const count = Math.min(outputs.length, navigator.hardwareConcurrency ?? 1, MOST_WORKERS);
const workers = d3.range(count).map((own) => {
  const worker = new Worker(import.meta.resolve("worker"), { type: "module" });
  worker.postMessage({ ...packed, graphs: packed.graphs.map((each, k) => k % count === own && each) });
  return worker;
});
const queries = new Map();
let gathering;

/**
 * The latest `result` for one part of the page, which is `stale` if it answers an earlier question and `busy` until it
 * is final. The page is redrawn when there is a better one. `slice` tells the points apart from others, and each of
 * `stages` gives finer `points` than the one before.
 */
export function ask(part, output, slice, stages, { level = state.level, urgent = false } = {}) {
  const [id, position] = [JSON.stringify([part, output, level]), urgent ? null : state.outputs[output].position];
  const question = { output, level, position, limit: limitOf(output)?.value ?? 0 };
  const query = queries.get(id) ?? { urgent, worker: workers[output % count], served: 0 };
  const key = JSON.stringify([slice, question]);
  queries.set(id, Object.assign(query, { wanted: true }));
  if (key !== query.key) Object.assign(query, { key, stage: 0, steps: answer(query, key, question, stages) });
  query.busy = query.stage < stages.length;
  queueMicrotask(() => work(query.worker));
  return { result: query.result, busy: query.busy, stale: query.result?.key !== key };
}

/** Stop working for the plots, until they ask again. */
export function dropPlots() {
  for (const query of queries.values()) query.wanted = query.urgent;
}

const waiting = (worker) => [...queries.values()].filter((own) => own.worker === worker && own.wanted && own.busy);

/** The current design comes first, but never twice running, so that plots follow a drag. Then come coarse stages. */
async function work(worker) {
  if (worker.working) return;
  worker.working = true;
  for (let last; waiting(worker).length; last.served = performance.now()) {
    const rank = (query) => (query.urgent ? (query === last ? Infinity : -1) : query.stage);
    [last] = d3.sort(waiting(worker), rank, (query) => query.served);
    await last.steps.next();
  }
  worker.working = false;
}

async function* answer(query, key, question, stages) {
  for (const [stage, make] of stages.entries()) {
    const [grid, rows] = [make(), []];
    for (let start = 0; start < grid.points.length; start += CHUNK) {
      if (start || stage) yield;
      for (const row of await predict(query.worker, question, grid.points.slice(start, start + CHUNK))) rows.push(row);
    }
    query.result = { ...grid, key, rows };
    if (key === query.key) query.busy = ++query.stage < stages.length;
    if (query.urgent || !waiting(query.worker).length) update();
    else gathering ??= setTimeout(() => update((gathering = null)), GATHER);
  }
}

function predict(worker, question, points) {
  return new Promise((resolve, reject) => {
    worker.onmessage = ({ data }) => (data.error ? reject(new Error(data.error)) : resolve(data));
    worker.onerror = ({ message }) => reject(new Error(message ?? "The worker did not start"));
    worker.postMessage({ ...question, points: points.map((x) => [...x, question.limit]) });
  });
}
