// The column now: its froth height, raw and corrected, and the float readings.

import { get } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { enterFloat, settingText } from "./entries.js";
import { fixed, isKnown, moment } from "./format.js";
import { gateway, has, settingOf, valueOf } from "./gateway.js";
import { card, control, item, readout } from "./parts.js";
import { resource } from "./resources.js";
import { columnTrace, seconds, timed } from "./traces.js";

const GAP_S = 60;

export function columnPanel() {
  const load = () => get("history/events", { kinds: "float", limit: 50 });
  const floats = (resource("floats", load, { maxAgeMs: 15000 }).data ?? []).filter((e) => isKnown(e.value_m));
  const last = floats.at(-1);
  const said = last ? `Last float reading: ${fixed(last.value_m, 2)} m, ${moment(last.time)}` : "No float reading yet.";
  const facts = h("div", {}, h("div.readouts", {}, readouts()), item("float", said, control("Enter float reading", enterFloat)));
  return card("Column", h("div.halves", {}, facts, heightChart(floats)));
}

function readouts() {
  const aim = settingOf("column.set_point_m");
  const top = gateway.site.deepest_froth_m;
  const sdM = valueOf("froth_height_sd_m");
  const below = [aim && `set ${settingText("column.set_point_m")}`, isKnown(sdM) && `known to ±\u00a0${fixed(sdM, 2)}\u00a0m`];
  return [
    readout("froth_height_m", { top, aim, below: below.map((text) => text && h("div", {}, text)) }),
    readout("froth_height_raw_m", { title: "Raw height", top, below: "gauges alone" }),
    has("tailings_valve_pct") && readout("tailings_valve_pct", { top: 100 }),
  ];
}

function heightChart(floats) {
  const { rows } = columnTrace;
  const isShown = (event) => rows.length > 0 && event.time >= rows[0].time && event.time <= gateway.now.time;
  const aim = settingOf("column.set_point_m");
  return chart({
    title: "Froth height",
    unit: "m",
    isTime: true,
    ySpan: 0.2,
    rules: aim ? [{ y: aim, label: "set" }] : [],
    series: [
      { label: "float", look: "dots", points: floats.filter(isShown).map((e) => [seconds(e), e.value_m]) },
      { label: "corrected", points: timed(rows, "froth_height_m", GAP_S) },
      { label: "raw", look: "second", points: timed(rows, "froth_height_raw_m", GAP_S) },
    ],
  });
}
