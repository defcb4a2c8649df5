// The table that compares the current design with those that were pinned or pasted.

import { current, shown } from "answers";
import { ranked } from "axes";
import { outputs } from "content";
import { say } from "controls";
import { ask } from "engine";
import { html } from "lit-html";
import { unlike } from "region";
import { fromSheet, toCsv } from "sheet";
import { columnName, limitOf, state, update } from "state";
import { percent } from "text";

const [MOST_DESIGNS, MOST_COLUMNS] = [500, 12];

/** Add the `designs` that `read` returns, if there is room for them, and return whether there was. */
export function pin(kind, read) {
  try {
    const { designs, note } = read();
    const room = MOST_DESIGNS - state.pins.length;
    if (designs.length > room) throw new Error(`That is ${designs.length} rows, and there is room for ${room}.`);
    const added = designs.map((x, k) => ({ name: `${kind} ${state.pinned + k + 1}`, x }));
    update({ pins: [...state.pins, ...added], pinned: state.pinned + added.length });
    say(`Added ${added[1] ? `${added.length} rows` : added[0].name} to the designs. ${note ?? ""}`, note && "lasting");
    return true;
  } catch (error) {
    say(`Nothing was added. ${error.message}`, "failed");
  }
}

export function paste(text) {
  update({ view: "Designs" });
  return pin("row", () => fromSheet(text, state.x));
}

/** The clipboard is missing where a page is served without encryption, and a browser may refuse it. */
export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    say("Copied as CSV.");
  } catch {
    prompt("The browser refused the clipboard. Copy this:", text);
  }
}

/** Of the inputs, the table has the most important that differ between the designs. */
export function designsView() {
  const { pins } = state;
  const designs = [{ name: "current", x: state.x }, ...pins];
  const [names, stages] = [pins.map(({ name }) => name), [() => ({ points: pins.map(({ x }) => x) })]];
  const answers = outputs.map((_, output) => [current(output), ask("pins", output, names, stages)]);
  const predictions = answers.map(([own, pinned]) => [own.row, ...(pinned.stale ? [] : pinned.result.rows)]);
  const differs = (axis, x) => axis.get(x) !== axis.get(state.x);
  const differing = ranked.filter((axis) => pins.some(({ x }) => differs(axis, x)));
  const columns = (differing.length ? differing : ranked).slice(0, MOST_COLUMNS);
  const heads = ["design", ...outputs.map((_, k) => columnName(k)), ...columns.map(({ title }) => title)];
  const rows = designs.map(({ name, x }, k) => {
    const action = (text, change) =>
      html`<button aria-label="${text}: ${name}" @click=${() => update(change)}>${text}</button>`;
    const reason = unlike(x, state.level);
    return html`<tr>
      <th scope="row">${name}
        <div ?hidden=${!k}>${action("Go to", { x })}${action("Remove", { pins: pins.toSpliced(k - 1, 1) })}</div>
        ${reason && html`<small class="unlike">Unlike the runs. ${reason}</small>`}</th>
      ${predictions.map((own, output) => result(own[k], output))}
      ${columns.map((axis) => html`<td class=${differs(axis, x) ? "differs" : ""}>${axis.format(axis.get(x))}</td>`)}
    </tr>`;
  });
  const busy = answers.flat().some((answer) => answer.busy);
  const predict = (box = document.querySelector("textarea")) => paste(box.value) && (box.value = "");
  return html`<div class="card scroll" tabindex="0" role="region" aria-label="Designs" aria-busy=${busy}><table>
      <caption>Means and 95% intervals. Inputs that differ from the current design's are bold.</caption>
      <thead><tr>${heads.map((text) => html`<th scope="col">${text}</th>`)}</tr></thead>
      <tbody>${rows}</tbody>
    </table></div>
    <div class="card row">
      <textarea rows="4" aria-label="Rows to predict" spellcheck="false"
        placeholder="Paste rows from a spreadsheet, under a header with the inputs' names."></textarea>
      <button class="main" @click=${() => predict()}>Predict these rows</button>
      <button ?disabled=${busy} @click=${() => copy(toCsv(designs, predictions))}>Copy the table</button>
      <button @click=${() => confirm("Remove all the designs?") && update({ pins: [] })}>Remove all</button>
    </div>`;
}

function result(row, output) {
  const [mean, lower, upper] = ["mean", "lower", "upper"].map((part) => shown(row, part, output));
  const chance = row && limitOf(output) && html`<small>chance: ${percent(limitOf(output).chance(row))}</small>`;
  return html`<td>${mean}<small>${lower} to ${upper}</small>${chance}</td>`;
}
