// The plant as it is now.

import { columnPanel } from "./column.js";
import { h } from "./dom.js";
import { filterPanel } from "./filter.js";
import { gateway, has } from "./gateway.js";
import { card, readout } from "./parts.js";

const ELSEWHERE = /^(estop|(feed|press|air)_pressure_kpa|filt(rate|er)_mass_kg|column_p\d_kpa|.*_open)$/;

export function nowView() {
  const { units, signals } = gateway.site;
  const isOther = (name) => signals[name].kind === "input" && !(units.length && ELSEWHERE.test(name));
  const others = Object.keys(signals).filter(isOther);
  return [
    units.includes("filter") && filterPanel(),
    has("froth_height_m") && columnPanel(),
    others.length > 0 &&
      card(units.length ? "Other inputs" : "Inputs", h("div.readouts", {}, others.map((name) => readout(name)))),
  ];
}
