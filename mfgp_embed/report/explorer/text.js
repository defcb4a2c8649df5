// Numbers as text, and text as numbers.

const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const GROUPED = /^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/;
const MOST_NAMED = 6;

/** A number to at most seven digits, in a short form. */
export function plain(value, digits = 7) {
  const rounded = Number(value.toPrecision(digits));
  const ordinary = !rounded || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e7);
  return ordinary ? String(rounded) : rounded.toExponential().replace("+", "");
}

export const signed = (value, digits) => plain(value, digits).replace(/^-/, "−");

/** One of a prediction's numbers, to within a hundredth of its standard deviation. */
export function predicted(value, { mean, sd }, { spread }) {
  const step = Math.floor(Math.log10(Math.max(sd, 1e-5 * Math.min(spread, Math.abs(mean))) / 50));
  const digits = Math.min(Math.max(Math.floor(Math.log10(Math.abs(value))) - step + 1, 2), 12) || 7;
  if (!Number.isFinite(value)) return "–";
  return step < 0 && step > -9 && digits < 12 ? d3.format(`.${-step}f`)(value) : signed(value, digits);
}

export const percent = (share) =>
  share > 0.9995 ? "over 99.9%" : share < 0.0005 ? "under 0.1%" : `${(100 * share).toFixed(1)}%`;

export const shortened = (text, most) => (text.length > most ? `${text.slice(0, Math.max(most - 1, 1))}…` : text);

export const listed = (names) =>
  names.slice(0, MOST_NAMED).join(", ") + (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");

/** A number with a decimal point or comma, or NaN. A comma that could part thousands must be settled by `beside`. */
export function parseNumber(typed, beside = []) {
  let text = typed.trim().replaceAll("−", "-");
  if (GROUPED.test(text)) {
    const points = [text, ...beside].some((each) => /\d\.\d/.test(each));
    const commas = beside.some((each) => /\d,\d/.test(each) && !GROUPED.test(each.trim()));
    if (points === commas) return NaN;
    if (points) text = text.replaceAll(",", "");
  }
  text = text.replace(",", ".");
  return DECIMAL.test(text) && Number.isFinite(Number(text)) ? Number(text) : NaN;
}
