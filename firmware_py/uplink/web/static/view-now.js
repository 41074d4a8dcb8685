// The plant as it is now.

import { columnPanel } from "./column.js";
import { h } from "./dom.js";
import { filterPanel } from "./filter.js";
import { gateway, has } from "./gateway.js";
import { card, readout } from "./parts.js";

const ELSEWHERE = /^(estop|(feed|press|air)_pressure_kpa|filt(rate|er)_mass_kg|column_p\d_kpa|.*_open)$/;

/** Inputs that no unit's panel shows. */
export function otherInputs() {
  const { units, signals } = gateway.site;
  return Object.keys(signals).filter((name) => signals[name].kind === "input" && !(units.length && ELSEWHERE.test(name)));
}

export function nowView() {
  const { units } = gateway.site;
  const others = otherInputs();
  return [
    units.includes("filter") && filterPanel(),
    has("froth_height_m") && columnPanel(),
    others.length > 0 &&
      card(units.length ? "Other inputs" : "Inputs", h("div.readouts", {}, others.map((name) => readout(name)))),
  ];
}
