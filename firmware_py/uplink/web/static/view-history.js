// A period's trends and downloads; its cycles are in cycles.js.

import { address, get } from "./api.js";
import { chart } from "./chart.js";
import { cycleCards } from "./cycles.js";
import { h } from "./dom.js";
import { isKnown, label } from "./format.js";
import { gateway, has, redraw, settingOf, unitOf } from "./gateway.js";
import { card, choice, loaded, quiet } from "./parts.js";
import { resource } from "./resources.js";
import { seconds, timed } from "./traces.js";
import { otherInputs } from "./view-now.js";

const PERIODS_H = [[8, "8 h"], [24, "24 h"], [168, "7 days"], [720, "30 days"]];
const BATCH = 500;
const MOST_CYCLES = 10000;
const CYCLE_FIELDS =
  "time,started,cycle,outcome,durations_s,filtrate_kg,tonnes_per_h,moisture_estimate_pct," +
  "cost_per_tonne,kwh_per_tonne,medium_resistance_1_m,ruth_b_kpa_s_l,health,diagnosis";
let periodH = 24;

export function historyView() {
  const start = new Date(Math.floor(gateway.timeMs / 60000) * 60000 - periodH * 3600000).toISOString();
  const hasFilter = gateway.site.units.includes("filter");
  const choose = (hours) => {
    periodH = hours;
    redraw();
  };
  const download = (kind, text) => h("a.button", { href: address(`history/${kind}.csv`, { start }), download: true }, text);
  const downloads = h("div.tools", {}, hasFilter && download("cycles", "Cycles CSV"), download("telemetry", "Signals CSV"));
  return [
    h("div.tools", {}, choice(PERIODS_H, periodH, choose), downloads),
    hasFilter && filterHistory(start),
    signalHistory(start),
  ];
}

/** Newest first, a batch at a time, so that the gateway never holds much at once. */
async function batches(route, query) {
  let rows = [];
  for (let end; rows.length < MOST_CYCLES; end = rows[0].time) {
    const older = await get(`history/${route}`, { ...query, end, limit: BATCH });
    rows = [...older, ...rows];
    if (older.length < BATCH) break;
  }
  return rows;
}

function filterHistory(start) {
  const { cycle, state } = gateway.now.telemetry;
  const version = `${cycle} ${state} ${gateway.now.overview.diagnosis?.cycle}`;
  const load = async () => {
    const [cycles, results] = await Promise.all([
      batches("cycles", { start, fields: CYCLE_FIELDS }),
      batches("events", { start, kinds: "moisture", fields: "time,cycle,value_pct" }),
    ]);
    const found = new Map(results.map((event) => [event.cycle, event.value_pct]));
    return cycles.map((one) => ({ ...one, moisture_lab_pct: found.get(one.cycle) }));
  };
  // The newest cycle reaches the store a moment after it ends.
  const kept = resource(`cycles ${periodH}`, load, { version, maxAgeMs: periodH > 24 ? 300000 : 10000 });
  return loaded(kept, (cycles) =>
    cycles.length ? [trends(cycles), cycleCards(cycles)] : card("Cycles", quiet("No cycle ended in this period.")),
  );
}

function trends(cycles) {
  const completed = cycles.filter(({ outcome }) => outcome === "completed");
  const series = (field, more) => {
    const points = completed.filter((one) => isKnown(one[field])).map((one) => [seconds(one), one[field]]);
    return { points, ...more, ...(points.length === 1 && { look: "dots" }) };
  };
  const spec = (title, unit, ...all) => all.some(({ points }) => points.length) && { title, unit, series: all };
  const limit = settingOf("optimiser.moisture_limit_pct");
  const moisture = spec(
    "Moisture",
    "%",
    series("moisture_lab_pct", { label: "laboratory", look: "dots" }),
    series("moisture_estimate_pct", { label: "estimate", look: "second" }),
  );
  const specs = [
    spec("Production", "t/h dry", series("tonnes_per_h")) || spec("Filtrate", "kg", series("filtrate_kg")),
    moisture && { ...moisture, rules: limit ? [{ y: limit, label: "limit" }] : [] },
    spec("Cost", "per tonne", series("cost_per_tonne")) || spec("Energy", "kWh/t", series("kwh_per_tonne")),
    spec("Cloth resistance", "1/m", series("medium_resistance_1_m")) ||
      spec("Cloth resistance", "kPa s/L", series("ruth_b_kpa_s_l")),
  ].filter(Boolean);
  const cut = cycles.length >= MOST_CYCLES && quiet(`The newest ${cycles.length} cycles. The download has them all.`);
  return specs.length > 0 && card("Trends", cut, h("div.charts", {}, specs.map((one) => chart({ ...one, isTime: true }))));
}

function signalHistory(start) {
  const names = [...["froth_height_m", "tailings_valve_pct"].filter(has), ...otherInputs()].slice(0, 24);
  if (!names.length) return null;
  const load = () => get("history/telemetry", { start, limit: 400, fields: names.join() });
  const draw = (rows) => {
    const gapS = (periodH * 3600) / 100;
    const one = (name) => ({ title: label(name), unit: unitOf(name), isTime: true, series: [{ points: timed(rows, name, gapS) }] });
    return h("div.charts", {}, names.map((name) => chart(one(name))));
  };
  return card("Signals", loaded(resource(`signals ${periodH}`, load), draw));
}
