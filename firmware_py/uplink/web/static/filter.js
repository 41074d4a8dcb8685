// The filter now: its stages, its values against their set points, and its last cake.

import { h } from "./dom.js";
import { enterMoisture, settingText } from "./entries.js";
import { filterCharts, feedTarget } from "./filter-charts.js";
import { duration, fixed, isKnown, quantity, withUnit, words } from "./format.js";
import { gateway, has, settingOf, valueOf } from "./gateway.js";
import { card, control, item, reading, readout } from "./parts.js";
import { cycleTrace } from "./traces.js";
import { adviceItem } from "./view-settings.js";

export function filterPanel() {
  return [
    h("section.card", { "aria-label": "Filter" }, stages(), h("div.readouts", {}, readouts()), filterCharts()),
    cakeCard(),
  ];
}

function stages() {
  const { stages } = gateway.site;
  const at = stages.indexOf(gateway.now.telemetry.stage);
  return h("ol.stages", {}, stages.map((stage, index) => (index === at ? present(stage) : other(stage, index < at))));
}

function other(stage, isDone) {
  const plannedS = gateway.now.overview.optimiser?.recipe_s[stage] ?? settingOf(`${stage}.time_s`);
  const tookS = cycleTrace.rows.findLast((row) => row.stage === stage)?.stage_time_s;
  const text = isDone ? `✓ ${isKnown(tookS) ? duration(tookS) : ""}` : isKnown(plannedS) && duration(plannedS);
  return h("li", {}, h("b", {}, words(stage)), h("span", {}, text), h("progress", { value: Number(isDone) }));
}

function present(stage) {
  const elapsedS = gateway.now.telemetry.stage_time_s;
  const lengthS = stage === "feed" ? valueOf("feed_end_s") : gateway.now.overview.stage_planned_s;
  const share = lengthS > 0 ? Math.min(1, elapsedS / lengthS) : 0;
  // A discharge's time counts from when the filter has vented, so it runs over.
  const rest = stage === "feed" ? forecast(elapsedS) : lengthS > elapsedS && ` of ${duration(lengthS)}`;
  const text = h("span", {}, duration(elapsedS), rest);
  return h("li", { "aria-current": "step" }, h("b", {}, words(stage)), text, h("progress", { value: share }));
}

function forecast(elapsedS) {
  const [endS, lowS, highS] = ["feed_end_s", "feed_end_low_s", "feed_end_high_s"].map(valueOf);
  if (!isKnown(endS)) return has("feed_end_s") && " · no forecast yet";
  const limitS = settingOf("feed.max_time_s");
  if (gateway.site.drives_filter && endS > limitS) return ` · will reach its ${duration(limitS)} limit`;
  const left = ` · ends in ${duration(endS - elapsedS)}`;
  if (!valueOf("forecast_settled")) return `${left} (settling)`;
  return `${left} ± ${duration(Math.max(1, (highS - lowS) / 2))}`;
}

function readouts() {
  const isFeeding = gateway.now.telemetry.stage === "feed";
  const pressures = ["feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa"];
  return [
    pressures.filter(has).map((signal) => pressure(signal, isFeeding)),
    !has("feed_pressure_kpa") && has("regulator_kpa") && readout("regulator_kpa"),
    has("flow_l_min") && flow(isFeeding),
    ["filtrate_l", "filter_gain_kg"].filter(has).map(total),
  ];
}

function pressure(signal, isFeeding) {
  const limit = gateway.site.trips_kpa[signal];
  const top = limit ? 1.1 * limit : gateway.site.signals[signal].range?.[1];
  const aim = signal === "feed_pressure_kpa" && isFeeding ? valueOf("regulator_kpa") : null;
  const below = isKnown(aim) ? `set ${reading(signal, aim)}` : limit && `limit ${reading(signal, limit)}`;
  return readout(signal, { top, aim, limit, below });
}

function flow(isFeeding) {
  const isConstant = gateway.site.feed_mode === "constant_rate" && settingOf("feed.flow_l_min") !== null;
  const aim = isConstant ? settingOf("feed.flow_l_min") : isFeeding ? valueOf("flow_set_l_min") : null;
  const below = isConstant ? settingText("feed.flow_l_min") : isKnown(aim) && quantity(aim, "L/min");
  return readout("flow_l_min", { aim, top: 2 * aim, below: below && `set ${below}` });
}

function total(signal) {
  const aim = feedTarget(signal);
  if (!gateway.now.telemetry.stage && isKnown(valueOf(signal))) return readout(signal, { below: "last cycle" });
  return readout(signal, aim ? { aim, top: 1.1 * aim, below: `target ${reading(signal, aim)}` } : {});
}

function cakeCard() {
  const { optimiser } = gateway.now.overview;
  const cake = optimiser?.cakes.at(-1);
  const { cycle, stage } = gateway.now.telemetry;
  const enter = cycle > (stage ? 1 : 0) && control("Enter moisture", enterMoisture);
  if (!cake && !enter) return null;
  const summary = cake ? [h("b", {}, `Cycle ${cake.cycle}: `), cakeText(cake, optimiser)] : "No cake is on record.";
  return card("Last cake", item("cake", summary, enter), optimiser?.advice?.pending && adviceItem(optimiser.advice));
}

function cakeText(cake, { moisture_limit_pct: limitPct }) {
  const percent = (value) => withUnit(fixed(value, 1), "%");
  const facts = [
    isKnown(cake.moisture_lab_pct) &&
      `${percent(cake.moisture_lab_pct)} moisture by the laboratory${cake.lab_doubted ? " (doubted: check it)" : ""}`,
    isKnown(cake.moisture_estimate_pct) && `${percent(cake.moisture_estimate_pct)} moisture estimated`,
    isKnown(limitPct) && isKnown(cake.moisture_lab_pct ?? cake.moisture_estimate_pct) && `limit ${percent(limitPct)}`,
    isKnown(cake.tonnes_per_h) && `${quantity(cake.tonnes_per_h, "t/h")} dry`,
    isKnown(cake.kwh_per_tonne) && quantity(cake.kwh_per_tonne, "kWh/t"),
    cake.cracked && "cracked",
  ];
  return facts.filter(Boolean).join(" · ") || "its moisture is not known.";
}
