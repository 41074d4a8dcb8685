// Pieces that several views share.

import { h, svg } from "./dom.js";
import { fixed, isKnown, label, number, UNKNOWN, withUnit, words } from "./format.js";
import { gateway, has, unitOf, valueOf } from "./gateway.js";

const DECIMALS = { froth_height_m: 2, froth_height_raw_m: 2, tailings_valve_pct: 0 };
const PER_M2 = { filtrate_l: 15, filter_gain_kg: 15, flow_l_min: 15 };
/** A calculated value looks as bad as what it is calculated from. */
const SOURCES = {
  __proto__: null,
  filtrate_l: ["filtrate_mass_kg"],
  flow_l_min: ["filtrate_mass_kg"],
  filter_gain_kg: ["filter_mass_kg"],
  froth_height_raw_m: ["column_p1_kpa", "column_p2_kpa"],
};
const SHAPES = {
  trip: ["M5 1h6l4 4v6l-4 4H5l-4-4V5z", "M5.5 5.5l5 5m0-5l-5 5"],
  alarm: ["M8 1l7.5 14H.500z", "M8 6v3.5M8 12.3v.1"],
};

/** Severity has a shape as well as a colour. */
export function icon(kind) {
  const [outline, sign] = SHAPES[kind];
  const attributes = { class: `icon ${kind}`, viewBox: "0 0 16 16", role: "img", "aria-label": words(kind) };
  return svg("svg", attributes, svg("path", { d: outline }), svg("path", { class: "sign", d: sign }));
}

export const card = (title, ...content) => h("section.card", { "data-key": title }, h("h2", {}, title), content);
export const quiet = (text) => h("p.quiet", {}, text);

/** One line of a list: words on the left, buttons on the right. */
export const item = (key, content, ...buttons) =>
  h("div.item", { "data-key": key }, h("div", {}, content), buttons);

export const button = (text, onclick, attributes = {}) =>
  h("button", { type: "button", "data-key": text, onclick, ...attributes }, text);

/** A button that sends a command: absent on a read-only page, and dead while the link is. */
export function control(text, onclick, attributes = {}) {
  if (gateway.site.role === "read_only") return null;
  return button(text, onclick, { ...attributes, disabled: attributes.disabled ?? gateway.link !== "live" });
}

export function choice(options, chosen, choose) {
  const one = ([value, text]) => button(text, () => choose(value), { "aria-pressed": String(value === chosen) });
  return h("div.choice", { role: "group" }, options.map(one));
}

/** A heading that begins with ">" is of a column of numbers. */
export function table(headings, rows) {
  const look = (index) => ({ class: headings[index].startsWith(">") && "number" });
  const head = headings.map((text, index) => h("th", look(index), text.replace(/^>/, "")));
  const body = rows.map((cells) => h("tr", {}, cells.map((cell, index) => h("td", look(index), cell))));
  return h("div.scrolls", {}, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

/** `draw(data)` once a resource has arrived. */
export function loaded({ data, error }, draw) {
  const problem = error && h("p", {}, icon("alarm"), ` This could not be loaded. ${error}`);
  return [problem, data === undefined ? !error && quiet("Loading…") : draw(data)];
}

export function digits(signal, value = valueOf(signal)) {
  if (Object.hasOwn(DECIMALS, signal)) return fixed(value, DECIMALS[signal]);
  return number(value, 0.999 * usualSize(signal));
}

/** Sets a signal's digits and its chart's least span, so that noise about zero looks like none. */
export function usualSize(signal) {
  const { trips_kpa: tripsKpa, signals, area_m2: areaM2 } = gateway.site;
  if (Object.hasOwn(PER_M2, signal)) return PER_M2[signal] * (areaM2 ?? 0);
  return tripsKpa[signal] ?? signals[signal]?.range?.[1] ?? 0;
}

/** An alarm or a trip, with its signal named as the page names it. */
export function spoken(message) {
  const named = message.replace(/(^|: )(\w+)(?= )/g, (all, before, name) => (has(name) ? before + label(name) : all));
  return named.replace(/is bad \(\w+/, (quality) => quality.replaceAll("_", " "));
}

export const reading = (signal, value) => withUnit(digits(signal, value), unitOf(signal));

/** A value with its unit and, given `top`, a scale that shows it against `aim` and `limit`. */
export function readout(signal, { title = label(signal), below, top, aim, limit } = {}) {
  const { quality: qualities } = gateway.now.telemetry;
  const quality = [signal, ...(SOURCES[signal] ?? [])].map((name) => qualities[name]).find(Boolean);
  const shown = digits(signal);
  const value = quality
    ? h("div.fault", {}, icon("alarm"), ` ${words(quality)}`)
    : h("div.value", {}, shown, shown !== UNKNOWN && h("span", {}, ` ${unitOf(signal)}`));
  const scale = top > 0 && !quality && gauge(valueOf(signal), top, aim, limit);
  const attributes = { "data-key": signal, class: quality && "bad" };
  return h("div.readout", attributes, h("div.name", {}, title), value, scale, h("div.below", {}, below));
}

function gauge(value, top, aim, limit) {
  const at = (x) => `${(100 * Math.min(Math.max(x / top, 0), 1)).toFixed(1)}%`;
  const tick = (x, look) => isKnown(x) && svg("line", { class: look, x1: at(x), x2: at(x), y1: 0, y2: 10 });
  const bar = (width, look) => svg("rect", { class: look, y: 3, height: 4, width });
  const filled = isKnown(value) && bar(at(value), "filled");
  return svg("svg", { class: "gauge", "aria-hidden": "true" }, bar("100%"), filled, tick(aim, "aim"), tick(limit, "limit"));
}
