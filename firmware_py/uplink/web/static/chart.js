// A line chart that fits its box. Pointing at it reads the values off.
//
// spec: {title, unit, series: [{label, points: [[x, y or null]], look}], isTime, xLow, xHigh,
//        yLow, yHigh, ySpan, rules: [{y, label}], marks: [{x, label}], band: {low, high, label}, empty}

import { h, patch, svg } from "./dom.js";
import { isKnown, moment, quantity } from "./format.js";
import { numberScale, timeScale } from "./scales.js";

const TOP = 16;
const RIGHT = 14;
const BOTTOM = 20;
const DIGIT_PX = 7;

export const chart = (spec) => h("trend-chart", { spec, "data-key": spec.title });

class TrendChart extends HTMLElement {
  #spec;
  #pointerX = null;
  #resizes = new ResizeObserver(() => requestAnimationFrame(() => this.#draw()));

  constructor() {
    super();
    for (const type of ["pointermove", "pointerdown", "pointerleave"]) {
      this.addEventListener(type, ({ clientX }) => {
        this.#pointerX = type === "pointerleave" ? null : clientX - this.getBoundingClientRect().left;
        this.#draw();
      });
    }
  }

  get spec() {
    return this.#spec;
  }

  set spec(spec) {
    this.#spec = spec;
    this.#draw();
  }

  connectedCallback() {
    this.#resizes.observe(this);
    this.#draw();
  }

  disconnectedCallback() {
    this.#resizes.disconnect();
  }

  #draw() {
    if (!this.isConnected) return;
    const spec = this.#spec;
    const series = spec.series.filter((one) => one && one.points.some(([, y]) => isKnown(y)));
    const title = h("b", {}, spec.title, spec.unit && h("span", {}, ` (${spec.unit})`));
    if (!this.firstChild) patch(this, [h("div.legend", {}, title), h("div.plot")]);
    const [legend, box] = this.children;
    if (!series.length) {
      patch(legend, title);
      patch(box, h("p.quiet", {}, spec.empty ?? "Nothing to show yet."));
      return;
    }
    patch(legend, [title, keys(spec, series)]);
    const frame = frameOf(spec, series, box.clientWidth, box.clientHeight);
    patch(box, svg("svg", { role: "img", "aria-label": spec.title }, plot(spec, series, frame, this.#pointerX)));
  }
}

function keys({ band }, series) {
  const key = (sample, text) => h("span.key", {}, svg("svg", {}, sample), text);
  const stroke = (look) => svg("path", { class: `line ${look ?? ""}`, d: look === "dots" ? "M10 6h0" : "M1 6h20" });
  return [
    series.filter((one) => one.label).map((one) => key(stroke(one.look), one.label)),
    band && key(svg("rect", { class: "band", width: 22, height: 12 }), band.label),
  ];
}

function frameOf(spec, series, width, height) {
  const points = series.flatMap((one) => one.points);
  const xs = points.map(([x]) => x);
  const ys = [...points.map(([, y]) => y), ...(spec.rules ?? []).map((rule) => rule.y)].filter(isKnown);
  const [least, most] = [Math.min(...ys), Math.min(Math.max(...ys), spec.yHigh ?? Infinity)];
  const margin = Math.max(0, (spec.ySpan ?? (spec.yLow === 0 ? 0 : Math.abs(most) / 10)) - (most - least)) / 2;
  const [yLow, yHigh] = [spec.yLow ?? least - margin, most + margin];
  const y = numberScale(yLow, yHigh, Math.max(2, height / 36), { widen: true });
  const left = 10 + DIGIT_PX * Math.max(3, ...y.ticks.map(([, text]) => text.length));
  const [low, high] = [spec.xLow ?? Math.min(...xs), Math.max(...xs, spec.xHigh ?? -Infinity)];
  const count = Math.max(2, (width - left) / 64);
  const x = spec.isTime ? timeScale(low, high, count) : numberScale(low, high, count, { leastStep: 1 });
  const [right, bottom] = [width - RIGHT, height - BOTTOM];
  const share = (value, scale) => (value - scale.low) / (scale.high - scale.low);
  const px = (value) => +(left + share(value, x) * (right - left)).toFixed(1);
  const py = (value) => +(bottom - Math.min(Math.max(share(value, y), -9), 9) * (bottom - TOP)).toFixed(1);
  return { x, y, left, right, bottom, px, py };
}

const text = (x, y, anchor, content, look) => svg("text", { x, y, "text-anchor": anchor, class: look }, content);

/** A rule's label goes below it where the marks' labels are above. */
const beside = (y) => (y < TOP + 16 ? y + 14 : y - 4);

function plot(spec, series, frame, pointerX) {
  const { left, right, bottom, px, py } = frame;
  const across = (y, look) => svg("path", { class: look, d: `M${left} ${py(y)}H${right}` });
  const [width, height] = [Math.max(0, right - left + 10), Math.max(0, bottom - TOP + 10)];
  const clipped = { x: left - 5, y: TOP - 5, width, height, viewBox: `${left - 5} ${TOP - 5} ${width} ${height}` };
  return [
    frame.y.ticks.map(([y, name]) => [across(y, "grid"), text(left - 6, py(y) + 4, "end", name)]),
    frame.x.ticks.map(([x, name]) => text(px(x), bottom + 16, "middle", spec.isTime ? name : `${name} s`)),
    spec.band && band(spec.band, frame),
    marks(spec.marks ?? [], frame),
    (spec.rules ?? []).map(({ y, label }) => [across(y, "rule"), text(left + 4, beside(py(y)), "start", label, "haloed")]),
    svg("svg", clipped, [...series].reverse().map((one) => line(one, frame))),
    pointerX !== null && pointerX >= left && pointerX <= right && cursor(spec, series, frame, pointerX),
  ];
}

function band({ low, high }, { right, bottom, px }) {
  const x = Math.min(px(low), right);
  const width = Math.max(2, Math.min(px(high), right) - x);
  return svg("rect", { class: "band", x, y: TOP, width, height: Math.max(0, bottom - TOP) });
}

function marks(all, { right, bottom, px }) {
  return all.map(({ x, label }, index) => {
    const room = (all[index + 1] ? px(all[index + 1].x) : right + RIGHT) - px(x);
    const name = room > label.length * DIGIT_PX && text(px(x) + 3, TOP - 6, "start", label);
    return [svg("path", { class: "grid", d: `M${px(x)} 2V${bottom}` }), name];
  });
}

/** An unknown value breaks the line; a lone point shows as a dot. */
function line({ points, look }, { px, py }) {
  const steps = points.map(([x, y], index) => {
    if (!isKnown(y)) return "";
    const joins = look !== "dots" && isKnown(points[index - 1]?.[1]);
    return joins ? `L${px(x)} ${py(y)}` : `M${px(x)} ${py(y)}h0`;
  });
  return svg("path", { class: `line ${look ?? ""}`, d: steps.join("") });
}

function cursor(spec, series, { left, right, bottom, px }, pointerX) {
  const away = ([x]) => Math.abs(px(x) - pointerX);
  const nearest = (points) => points.reduce((best, point) => (away(point) < away(best) ? point : best));
  const found = series.map((one) => [one, nearest(one.points)]).filter(([, point]) => away(point) < 30);
  if (!found.length) return null;
  const [x] = nearest(found.map(([, point]) => point));
  const lines = [
    spec.isTime ? moment(x * 1000) : quantity(x, "s"),
    ...found.map(([one, [, y]]) => `${one.label ?? ""} ${quantity(y, spec.unit)}`),
  ];
  const [offset, anchor] = pointerX > (left + right) / 2 ? [-8, "end"] : [8, "start"];
  return [
    svg("path", { class: "rule", d: `M${px(x)} ${TOP}V${bottom}` }),
    lines.map((content, index) => text(px(x) + offset, TOP + 14 * (index + 1), anchor, content, "haloed read")),
  ];
}

customElements.define("trend-chart", TrendChart);
