// What all plots share: their frame, their ticks and the pointer.

import { html, svg } from "lit-html";
import { shortened, signed } from "text";

const HALF_DIGIT = 3.8; // pixels, with a little to spare

/**
 * An image with the scales `x` and `y`, whose ticks may be `labels`. The `inner` marks are clipped to those scales, and
 * the `outer` ones are not. `drag` gets the place of a press, and of the pointer until its release. A `value` is
 * written opposite the title.
 */
export function plot({ name, title, value = "", width, height, x, y, labels = [], answers, drag }, inner, outer) {
  const [[left, right], [bottom, upper]] = [x.range(), y.range()];
  const across = labels[0] ? ticks(x, 70, labels[0]) : apart(ticks(x, 70));
  function press(down) {
    if (down.button || down.target.closest(".link")) return;
    const [element, scales] = [down.currentTarget, [x, y].map((scale) => scale.copy().clamp(true))];
    const move = (event) => drag(...d3.pointer(event, element).map((pixel, k) => scales[k].invert(pixel)));
    element.setPointerCapture(down.pointerId);
    element.onpointermove = element.onpointerup = move;
    element.onlostpointercapture = () => (element.onpointermove = element.onpointerup = null);
    if (down.pointerType === "mouse") move(down); // a finger may only be about to scroll
  }
  return html`<svg class="plot ${answers.some(({ stale }) => stale) ? "stale" : ""}" viewBox="0 0 ${width} ${height}"
    role="img" aria-label=${name} aria-busy=${answers.some(({ busy }) => busy)} @pointerdown=${press}>
    <path class="frame" d="M${left},${upper}V${bottom}H${right}"/>
    ${across.map(([at, text]) => svg`<text class="across" x=${at} y=${bottom + 11}>${text}</text>`)}
    ${ticks(y, 40, labels[1]).map(([at, text]) => svg`<text class="up" x=${left - 5} y=${at}>${text}</text>`)}
    <text class="title" x=${left} y=${upper - 11}>${shortened(title, (right - left) / 8 - value.length)}</text>
    <text class="now" x=${right} y=${upper - 11}>${value}</text>
    <svg x=${left} y=${upper} width=${right - left} height=${bottom - upper}>
      <g transform="translate(${-left},${-upper})">${inner}</g>
    </svg>
    ${outer}
  </svg>`;
}

/** The ticks whose numbers do not touch that on their left. */
function apart(all) {
  let taken = -Infinity;
  return all.filter(([at, { length }]) => at - HALF_DIGIT * length > taken && (taken = at + HALF_DIGIT * length));
}

/** The places and texts of ticks that are about this many pixels apart. */
export function ticks(scale, spacing, labels) {
  const count = Math.max(Math.abs(scale.range()[1] - scale.range()[0]) / spacing, 2);
  const round = (many) => scale.ticks(many).filter(scale.base ? scale.tickFormat(many, "g") : Number.isFinite);
  const choices = [1, 1.5, 2].map((more) => round(more * count));
  const values = labels ? [...labels.keys()] : (choices.find((own) => own.length > 2) ?? choices[2]);
  const shown = values.filter((_, k) => k % Math.ceil(values.length / count / 2) === 0);
  const room = spacing > 50 ? Math.floor((12 * count) / shown.length) : 8;
  return shown.map((value) => [scale(value), labels ? shortened(labels[value], room) : signed(value, 12)]);
}
