// Driving one output by hand.

import { fromShown, label, parseNumber, shownUnit, stated } from "./format.js";
import { gateway, valueOf } from "./gateway.js";
import { sendAfter } from "./send.js";
import { numberField, selectField } from "./sheet.js";
import { statesOf } from "./valves.js";

const USUAL_S = 10;

export const manual = (unit) => (unit === "column" ? column() : filter());

function column() {
  const tripped = gateway.trips.column ? "This ends the trip. Watch the level yourself. " : "";
  sendAfter({
    title: "Put the column in manual?",
    text: `${tripped}The level is not held. The valve stays where you put it, until Auto or Stop.`,
    fields: [
      numberField("Tailings valve (% open)", "value", { value: valueOf("tailings_valve_pct")?.toFixed(1), "data-first": true }),
    ],
    confirm: "Set valve",
    command: ({ value }) => ({ action: "manual", unit: "column", output: "tailings_valve_pct", value: parseNumber(value, 100) }),
    done: "The column is in manual.",
  });
}

function filter() {
  const { filter_outputs: outputs, signals, max_pressure_kpa: mostKpa } = gateway.site;
  const isRegulator = (name) => signals[name]?.unit === "kPa";
  const options = outputs.map((name) => [name, `${label(name)}: ${isRegulator(name) ? "set" : statesOf(name)[1].toLowerCase()}`]);
  const which = selectField("Output", "output", [["", "Choose…"], ...options]);
  const pressure = numberField(`Pressure (${shownUnit("kPa")})`, "value", { placeholder: `up to ${stated(mostKpa, "kPa")}` });
  pressure.hidden = true;
  which.onchange = ({ target }) => {
    pressure.hidden = !isRegulator(target.value);
    if (!pressure.hidden) pressure.control.focus();
  };
  sendAfter({
    title: "Drive one output by hand?",
    text: "The interlocks stay on. It goes safe when its time is up, or at Stop.",
    fields: [which, numberField("For (s)", "seconds", { value: USUAL_S }), pressure],
    confirm: "Drive now",
    command: ({ output, value, seconds }) => ({
      action: "manual",
      unit: "filter",
      output,
      value: isRegulator(output) ? fromShown(parseNumber(value), "kPa") : 1,
      for_s: parseNumber(seconds, 600),
    }),
    done: "The output is under manual control.",
  });
}
