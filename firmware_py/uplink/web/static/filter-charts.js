// The charts of the present or last cycle.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { isKnown, label, words } from "./format.js";
import { gateway, has, settingOf, unitOf, valueOf } from "./gateway.js";
import { quiet, reading, usualSize } from "./parts.js";
import { cycleTimes, cycleTrace } from "./traces.js";

const FORECAST_STEPS = 20;

/** Where the feed ends, if `signal` is what ends it. */
export function feedTarget(signal) {
  const filtrateKg = settingOf("feed.target_filtrate_kg");
  if (signal === "filtrate_l") return filtrateKg && (1000 * filtrateKg) / gateway.site.filtrate_density_kg_m3;
  return settingOf("feed.target_filter_mass_kg") ?? (filtrateKg ? null : gateway.now.overview.feed_target_kg);
}

export function filterCharts() {
  const { rows } = cycleTrace;
  if (!rows.length) return quiet("The curves appear here once a cycle has begun.");
  const times = cycleTimes(rows);
  const points = (signal, onlyFeed) =>
    rows.flatMap((row, i) => (onlyFeed && row.stage !== "feed" ? [] : [[times[i], row.values[signal]]]));
  const marks = rows.flatMap((row, i) =>
    row.stage === rows[i - 1]?.stage ? [] : [{ x: times[i] - row.stage_time_s, label: words(row.stage) }],
  );
  const isFeeding = gateway.now.telemetry.stage === "feed";
  const endS = isFeeding ? valueOf("feed_end_s") : null;
  const xHigh = Math.max(10, 1.15 * Math.min(endS ?? 0, settingOf("feed.max_time_s") ?? Infinity));
  const shared = { xLow: 0, xHigh, yLow: 0, empty: "No value in this cycle yet." };
  const total = ["filtrate_l", "filter_gain_kg"].find(has);
  const main = [total && totalSpec(total, points(total), endS), pressureSpec(points), flowSpec(points)];
  const terms = ["ruth_a_s_l2", "ruth_b_s_l"].filter(has).map((signal) => termSpec(signal, points(signal, true)));
  return [
    h("div.charts.main", {}, main.filter(Boolean).map((spec) => chart({ ...shared, marks, ...spec }))),
    terms.length > 0 && h("div.charts.small", {}, terms.map((spec) => chart({ ...shared, ...spec }))),
  ];
}

function totalSpec(signal, points, endS) {
  const target = feedTarget(signal);
  const [low, high] = [valueOf("feed_end_low_s"), valueOf("feed_end_high_s")];
  const ahead = isKnown(endS) && { label: "forecast", look: "dashed", points: forecast(signal, endS, target) };
  return {
    title: label(signal),
    unit: unitOf(signal),
    series: [{ points }, ahead],
    ySpan: usualSize(signal) / 5,
    rules: target ? [{ y: target, label: `target ${reading(signal, target)}` }] : [],
    band: isKnown(endS) && isKnown(low) && isKnown(high) && { low, high, label: "likely end" },
  };
}

/** Ruth's parabola from here on, t = slope·V + bend·V², ending where the controller forecasts. */
function forecast(signal, endS, target) {
  const [nowS, total, flow] = [gateway.now.telemetry.stage_time_s, valueOf(signal), valueOf("flow_l_min")];
  const leftS = endS - nowS;
  if (!isKnown(total) || leftS <= 0) return [];
  let slope = signal === "filtrate_l" && flow > 0 ? 60 / flow : Infinity;
  let rise = target - total;
  if (!target) {
    const a = gateway.site.feed_mode === "constant_rate" ? 0 : valueOf("ruth_a_s_l2");
    if (!isKnown(a) || a < 0 || slope === Infinity) return [];
    rise = (2 * leftS) / (slope + Math.sqrt(slope ** 2 + 4 * a * leftS));
  }
  if (rise <= 0) return [];
  slope = Math.min(slope, leftS / rise);
  const bend = (leftS - slope * rise) / rise ** 2;
  return Array.from({ length: FORECAST_STEPS + 1 }, (_, step) => {
    const more = (rise * step) / FORECAST_STEPS;
    return [nowS + slope * more + bend * more ** 2, total + more];
  });
}

function pressureSpec(points) {
  const isUsed = ({ points }) => points.some(([, kpa]) => kpa > 20);
  const others = [
    { label: "press", look: "second", points: points("press_pressure_kpa") },
    { label: "air", look: "dotted", points: points("air_pressure_kpa") },
  ];
  const series = [
    { label: "feed", points: points("feed_pressure_kpa") },
    { label: "set", look: "dashed", points: points("regulator_kpa", true) },
    ...others.filter(isUsed),
  ];
  const signals = ["feed_pressure_kpa", "regulator_kpa", "press_pressure_kpa", "air_pressure_kpa"];
  return signals.some(has) && { title: "Pressure", unit: "kPa", series, ySpan: 50 };
}

function flowSpec(points) {
  const series = [
    { points: points("flow_l_min") },
    { label: "set", look: "dashed", points: points("flow_set_l_min", true) },
  ];
  return has("flow_l_min") && { title: "Flow", unit: "L/min", series, ySpan: usualSize("flow_l_min") / 5 };
}

/** The first guesses are wild, so the scale follows the latest. */
function termSpec(signal, points) {
  const latest = points.findLast(([, value]) => isKnown(value))?.[1];
  return {
    title: label(signal),
    unit: unitOf(signal),
    series: [{ label: reading(signal, latest ?? null), points }],
    yHigh: latest > 0 ? 2 * latest : undefined,
  };
}
