// Each unit's state and its Start, Stop and Reset, in the same place on every view.

import { h } from "./dom.js";
import { words } from "./format.js";
import { gateway, isObserved, settingOf, stateOf, valueOf } from "./gateway.js";
import { control, icon, reading } from "./parts.js";
import { sendAfter, sendNow } from "./send.js";
import { closeSheet } from "./sheet.js";

export const unitBars = () => gateway.site.units.map(unitBar);

function unitBar(unit) {
  const state = stateOf(unit);
  const isLive = gateway.link === "live";
  const isOurs = unit === "filter" || gateway.site.controls_level;
  const shown = isOurs || state === "tripped" ? words(state) : "Measured";
  return h(
    "div.unit",
    { "data-key": unit, "data-state": isLive ? state : "unknown" },
    h(
      "div.status",
      {},
      h("div.name", {}, words(unit), isLive && h("span.detail", {}, detail(unit))),
      h("div.state", {}, isLive && state === "tripped" && icon("trip"), isLive ? shown : "Unknown"),
    ),
    state === "tripped" ? resetButton(unit) : isOurs && startButton(unit, state),
    isOurs && stopButton(unit),
  );
}

function detail(unit) {
  if (unit === "column") return valueOf("froth_height_m") !== null && ` · ${reading("froth_height_m")}`;
  const { cycle, stage } = gateway.now.telemetry;
  return cycle > 0 && ` · cycle ${cycle}${stage ? `, ${words(stage).toLowerCase()}` : ""}`;
}

function startText(unit) {
  if (unit === "column") {
    return `The tailings valve will move, to hold the froth at ${settingOf("column.set_point_m")} m.`;
  }
  if (isObserved(unit)) return "This only records that a feed has begun. The plant's PLC moves the valves.";
  const repeats = settingOf("cycle.repeat") ? " Cycles repeat until it is stopped." : "";
  return `Valves will open and the filter will be under pressure. Check that it is closed and everyone is clear.${repeats}`;
}

function startButton(unit, state) {
  const text = isObserved(unit) ? "Mark start" : "Start";
  const start = () =>
    sendAfter({
      title: isObserved(unit) ? "Mark the start of a feed?" : `Start the ${unit}?`,
      text: startText(unit),
      confirm: `${text} now`,
      command: () => ({ action: "start", unit }),
      done: isObserved(unit) ? "The start was marked." : `The ${unit} was started.`,
    });
  return control(text, start, { "aria-label": `${text} ${unit}`, disabled: state === "running" || null });
}

/** Never disabled: what the page last heard may be out of date. */
function stopButton(unit) {
  const text = isObserved(unit) ? "Mark end" : "Stop";
  const stop = () => {
    closeSheet();
    sendNow({ action: "stop", unit }, isObserved(unit) ? "The end was marked." : `The ${unit} was stopped.`);
  };
  return control(text, stop, { "aria-label": `${text} ${unit}`, class: !isObserved(unit) && "stop", disabled: false });
}

function resetButton(unit) {
  const reset = () =>
    sendAfter({
      title: `Reset the ${unit}'s trip?`,
      text: "Reset once the cause is mended. Nothing moves until you press Start.",
      confirm: "Reset now",
      command: () => ({ action: "reset", unit }),
      done: `The ${unit} was reset. It is ready to start.`,
    });
  return control("Reset", reset, { "aria-label": `Reset ${unit}` });
}
