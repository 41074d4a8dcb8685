// Past cycles in a table, and the chosen ones overlaid.

import { address } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { duration, fixed, isKnown, label, moment, quantity, UNKNOWN, withUnit, words } from "./format.js";
import { has, redraw, unitOf } from "./gateway.js";
import { button, card, choice, icon, quiet, table } from "./parts.js";
import { resource } from "./resources.js";
import { cycleTimes, loadCycle } from "./traces.js";

const PAGE_ROWS = 10;
const LOOKS = ["", "second", "dashed", "dotted"];
const SIGNALS = ["filtrate_l", "filter_gain_kg", "feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa", "flow_l_min"];
const percent = (value) => withUnit(fixed(value, 1), "%");
const FIGURES = [
  [">Filtrate", "filtrate_kg", (value) => quantity(value, "kg")],
  [">Production", "tonnes_per_h", (value) => quantity(value, "t/h")],
  [">Moisture", "moisture_estimate_pct", percent],
  [">Laboratory", "moisture_lab_pct", percent],
];
const chosen = { signal: null, cycles: null, first: 0 };

function choose(change) {
  Object.assign(chosen, change);
  redraw();
}

export function cycleCards(cycles) {
  const newest = [...cycles].reverse();
  const overlaid = chosen.cycles ?? newest.slice(0, 3);
  return [overlayCard(overlaid), tableCard(newest, overlaid)];
}

function overlayCard(overlaid) {
  const signals = SIGNALS.filter(has);
  const signal = signals.includes(chosen.signal) ? chosen.signal : signals[0];
  if (!signal) return null;
  const series = overlaid.map(({ cycle, time }, index) => {
    const rows = resource(`cycle ${cycle} ${time}`, () => loadCycle(cycle, time), { maxAgeMs: Infinity }).data ?? [];
    const points = cycleTimes(rows).map((timeS, i) => [timeS, rows[i].values[signal]]);
    return { label: `cycle ${cycle}`, look: LOOKS[index], points };
  });
  const empty = overlaid.length ? "No samples are loaded for these cycles." : "Choose cycles in the table.";
  return card(
    "Cycles overlaid",
    choice(signals.map((name) => [name, label(name)]), signal, (name) => choose({ signal: name })),
    chart({ title: label(signal), unit: unitOf(signal), xLow: 0, yLow: 0, series, empty }),
  );
}

function tableCard(newest, overlaid) {
  const first = chosen.first < newest.length ? chosen.first : 0;
  const shown = newest.slice(first, first + PAGE_ROWS);
  const figures = FIGURES.filter(([, field]) => newest.some((one) => isKnown(one[field])));
  const row = (one) => [
    overlayButton(one, overlaid),
    moment(one.time),
    outcome(one),
    duration(Object.values(one.durations_s).reduce((sum, seconds) => sum + seconds, 0)),
    one.durations_s.feed ? duration(one.durations_s.feed) : UNKNOWN,
    ...figures.map(([, field, text]) => text(one[field])),
    h("a.button", { href: address("history/telemetry.csv", { cycle: one.cycle, end: one.time }), download: true }, "CSV"),
  ];
  const turn = (text, to) => button(text, () => choose({ first: to }), { disabled: to < 0 || to >= newest.length });
  return card(
    "Cycles",
    table(["Cycle", "Ended", "Outcome", ">Length", ">Feed", ...figures.map(([heading]) => heading), ""], shown.map(row)),
    h(
      "div.tools",
      {},
      quiet(`${first + 1} to ${first + shown.length} of ${newest.length}. Press a number to overlay that cycle.`),
      h("div.tools", {}, turn("Newer", first - PAGE_ROWS), turn("Older", first + PAGE_ROWS)),
    ),
  );
}

function overlayButton(one, overlaid) {
  const others = overlaid.filter(({ cycle }) => cycle !== one.cycle);
  const isOn = others.length < overlaid.length;
  const toggle = () => choose({ cycles: isOn ? others : [one, ...others].slice(0, LOOKS.length) });
  return button(String(one.cycle), toggle, { "aria-pressed": String(isOn), "aria-label": `Overlay cycle ${one.cycle}` });
}

function outcome({ outcome, health, diagnosis }) {
  const fault = health === "fault" && diagnosis?.[0];
  return [
    h("span.whole", {}, outcome === "tripped" && [icon("trip"), " "], words(outcome)),
    fault && h("div.below", {}, icon("alarm"), ` ${words(fault.fault)}`),
  ];
}
