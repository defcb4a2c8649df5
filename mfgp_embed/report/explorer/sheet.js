// Designs as the rows of a spreadsheet.

import { inputs, outputs } from "content";
import { absent } from "region";
import { state } from "state";
import { listed, parseNumber } from "text";

const [MOST_CHARACTERS, MOST_LINES] = [2e7, 5000];
const PARTS = ["mean", "sd", "lower", "upper"];

const fold = (text) => text.trim().replace(/^'/, "").normalize("NFC").toLowerCase();

/** A table that `mfgp-embed predict` reads, with any outputs' `predictions` at the designs. */
export function toCsv(designs, predictions = []) {
  const names = predictions.map((_, k) => outputs[k].inCsv[state.outputs[k].position]);
  const results = d3.cross(names, PARTS, (name, part) => `${name}_${part}`);
  const rows = designs.map(({ x }, row) => [
    ...x.map((value, k) => inputs[k].inCsv.labels?.[value] ?? value),
    ...predictions.flatMap((own) => d3.permute(own[row], PARTS)),
  ]);
  return `${d3.csvFormatRows([[...inputs.map(({ inCsv }) => inCsv.name), ...results], ...rows])}\n`;
}

/** The place of an input's column in a header, or -1. A unit beside the name must be the model's. */
function findColumn({ name, unit }, header) {
  const forms = [name, ...(unit ? [`${name} [${unit}]`, `${name} (${unit})`, `${name}[${unit}]`] : [])];
  const exact = header.findIndex((cell) => forms.includes(cell.trim()));
  const taken = (cell) => inputs.some((other) => other.name === cell.trim());
  return exact >= 0 ? exact : header.findIndex((cell) => !taken(cell) && forms.map(fold).includes(fold(cell)));
}

/** The rows under the one that names the most inputs, with each input's column. Without one, they are in order. */
function findTable(text) {
  const tables = ["\t", ";", ","].map((separator) => d3.dsvFormat(separator).parseRows(text));
  const headers = tables.flatMap((rows) =>
    rows.slice(0, 20).map((header, k) => {
      const columns = inputs.map((input) => findColumn(input, header));
      return { header, columns, first: k + 1, rows: rows.slice(k + 1), found: d3.sum(columns, (own) => own >= 0) };
    }),
  );
  const evenness = ({ header, rows }) => d3.mean(rows, (row) => +(row.length === header.length)) ?? 0;
  const best = d3.greatest(headers, (own) => own.found + evenness(own) / 2);
  if (best?.found) return best;
  const rows = tables.find((own) => own.some((row) => row.length === inputs.length));
  if (!rows) throw new Error(`No row names an input, such as ${inputs[0].name}, or has ${inputs.length} values.`);
  return { header: rows.find((row) => row.length === inputs.length), columns: [...inputs.keys()], first: 0, rows };
}

function readLabel(labels, cell) {
  const tests = [(own) => own === cell.trim(), (own) => fold(own) === fold(cell), (own) => +own === parseNumber(cell)];
  return tests.map((test) => labels.findIndex(test)).find((code) => code >= 0) ?? NaN;
}

/** Designs from pasted text, and a note on its columns. Inputs that it leaves out are those of `current`. */
export function fromSheet(text, current) {
  const lines = text.trim().split("\n", MOST_LINES).length;
  if (text.length > MOST_CHARACTERS || lines === MOST_LINES) throw new Error("That is too much for the table.");
  const { header, columns, first, rows } = findTable(text.replace(/^\ufeff/, ""));
  const filled = [...rows.entries()].filter(([, row]) => row.some((cell) => cell.trim()));
  if (!filled.length) throw new Error("There are no rows under the header.");
  const twice = header.find((cell, k) => columns.includes(k) && first && header.lastIndexOf(cell) > k);
  if (twice) throw new Error(`Two columns are called ${twice}.`);
  const numeric = columns.filter((column, k) => column >= 0 && !inputs[k].labels);
  const cells = filled.flatMap(([, row]) => numeric.map((column) => row[column] ?? ""));
  const hints = [/\d\.\d/, /\d,(\d{1,2}|\d{4,})\b|\b0,\d/].map((form) => cells.find((cell) => form.test(cell)) ?? "");
  const designs = filled.map(([k, row]) => {
    const line = `Line ${first + k + 1}`;
    if (row.slice(header.length).some((cell) => cell.trim())) throw new Error(`${line} has too many cells.`);
    const x = inputs.map(({ labels }, j) => {
      const cell = row[columns[j]] ?? "";
      return columns[j] < 0 ? current[j] : labels ? readLabel(labels, cell) : parseNumber(cell, hints);
    });
    for (const column of absent(x)) if (Number.isNaN(x[column])) x[column] = current[column];
    const j = x.findIndex(Number.isNaN);
    if (j < 0) return x;
    const wanted = inputs[j].labels ? `one of ${listed(inputs[j].labels)}` : "a plain number, such as 1234.5";
    throw new Error(`${line} has “${row[columns[j]] ?? ""}” for ${inputs[j].name}, which must be ${wanted}.`);
  });
  const missing = inputs.filter((_, k) => columns[k] < 0).map(({ name }) => name);
  const unused = header.filter((cell, k) => cell.trim() && !columns.includes(k));
  const notes = [`As in the current design: ${listed(missing)}.`, unused.length && `Not inputs: ${listed(unused)}.`];
  return { designs, note: missing.length ? notes.filter(Boolean).join(" ") : "" };
}
