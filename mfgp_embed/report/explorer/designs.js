// The table that compares the current design with those that were pinned or pasted.

import { numbers } from "answers";
import { ranked } from "axes";
import { outputs } from "content";
import { button, make, refill, say } from "controls";
import { Query } from "engine";
import { columnName } from "plot";
import { unlike } from "region";
import { MOST_DESIGNS, fromSheet, toCsv } from "sheet";
import { limitOf, state, update } from "state";
import { percent } from "text";

const MOST_COLUMNS = 12;

export function pin(designs, kind) {
  if (state.pins.length >= MOST_DESIGNS) return say(`The table holds ${MOST_DESIGNS} designs. Remove some.`, "failed");
  const added = designs.map((x, k) => ({ name: `${kind} ${state.pinned + k + 1}`, x }));
  update({ pins: [...state.pins, ...added], pinned: state.pinned + added.length });
  say(`Added ${added.length > 1 ? `${added.length} designs` : added[0].name} to the table of designs.`);
}

/** Predict the rows of some text, and return whether they could be read. */
export function paste(text) {
  try {
    const { designs, note } = fromSheet(text, state.x, MOST_DESIGNS - state.pins.length);
    pin(designs, "row");
    if (note) say(`Added ${designs.length} to the table. ${note}`, "lasting");
    update({ view: "designs" });
    return true;
  } catch (error) {
    say(`Nothing was added. ${error.message}`, "failed");
  }
}

export async function copy(text, what) {
  await navigator.clipboard.writeText(text).then(
    () => say(`Copied ${what} as CSV.`),
    () => prompt("The browser refused the clipboard. Copy this:", text),
  );
}

/** Of the inputs, the table has the most important that differ between the designs. */
function table(designs, predictions) {
  const differing = ranked.filter((axis) => designs.some(({ x }) => axis.get(x) !== axis.get(state.x)));
  const shown = (differing.length ? differing : ranked).slice(0, MOST_COLUMNS);
  const heads = ["design", ...outputs.map((_, k) => columnName(k)), ...shown.map(({ title }) => title)];
  function answer(output, row) {
    if (!row) return make("td", {}, "…");
    const [{ mean, interval }, limit] = [numbers(row, output), limitOf(output)];
    const chance = limit && make("small", {}, `chance: ${percent(limit.chance(row))}`);
    return make("td", {}, mean, make("small", {}, interval), chance);
  }
  const rows = designs.map(({ name, x }, k) => {
    const action = (text, change) =>
      button(text, () => update(change), { id: `${text} ${name}`, ariaLabel: `${text}: ${name}` });
    const actions = [action("Go to", { x }), action("Remove", { pins: state.pins.toSpliced(k - 1, 1) })];
    const reason = unlike(x, state.level);
    const head = [
      name,
      k > 0 && make("div", {}, actions),
      reason && make("small.unlike", {}, `Unlike the runs. ${reason}`),
    ];
    const cell = (axis) => make(axis.get(x) === axis.get(state.x) ? "td" : "td.differs", {}, axis.format(axis.get(x)));
    const results = predictions.map((own, output) => answer(output, own[k]));
    return make("tr", {}, make("th", { scope: "row" }, head), results, shown.map(cell));
  });
  const more = differing.length - shown.length;
  const caption = ["Means and 95% intervals. Inputs that differ from the current design's are bold."];
  if (more > 0) caption.push(` Another ${more} differ, which a copy of the table has.`);
  const header = heads.map((text) => make("th", { scope: "col" }, text));
  return make(
    "table",
    {},
    make("caption", {}, caption),
    make("thead", {}, make("tr", {}, header)),
    make("tbody", {}, rows),
  );
}

export function designsView(answers) {
  const queries = outputs.map((_, output) => new Query(output));
  const holder = make("div.scroll", { tabIndex: 0, role: "region", ariaLabel: "Designs" });
  const placeholder = "Paste rows from a spreadsheet, under a header with the inputs' names.";
  const box = make("textarea", { rows: 4, placeholder, ariaLabel: "Rows to predict", spellcheck: false });
  let designs, predictions, drawn;
  function copyAll() {
    const columns = predictions.flatMap((own, k) => {
      const name = outputs[k].inCsv[state.outputs[k].position];
      return ["mean", "sd", "lower", "upper"].map((part) => [`${name}_${part}`, own.map((row) => row[part])]);
    });
    copy(toCsv(designs, columns), "the table");
  }
  const copier = button("Copy the table", copyAll);
  const predict = button("Predict these rows", () => paste(box.value) && (box.value = ""), { className: "main" });
  const clear = button("Remove all", () => confirm("Remove all the designs?") && update({ pins: [] }));
  const pasting = make("div.card", {}, box, make("div.row", {}, predict, copier, clear));
  function draw() {
    const { pins } = state;
    const slice = pins.map(({ name }) => name);
    const results = queries.map((query, k) =>
      query.ask({ slice, limit: limitOf(k)?.value }, [() => ({ points: pins.map(({ x }) => x) })]),
    );
    holder.ariaBusy = copier.disabled = [...queries, ...answers.map(({ query }) => query)].some(({ busy }) => busy);
    const now = JSON.stringify([slice, state.x, state.level, state.outputs, holder.ariaBusy]);
    if (now === drawn) return;
    [drawn, designs] = [now, [{ name: "current", x: state.x }, ...pins]];
    predictions = results.map((result, k) => [answers[k].row, ...(queries[k].stale ? [] : result.rows)]);
    refill(holder, table(designs, predictions));
  }
  return { elements: [make("div.card", {}, holder), pasting], draw };
}
