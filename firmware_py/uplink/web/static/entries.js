// Numbers that the operator enters.

import { exact, label, parseNumber, settingUnit, withUnit, words } from "./format.js";
import { gateway, settingOf } from "./gateway.js";
import { sendAfter } from "./send.js";
import { field } from "./sheet.js";

const numberField = (text) => field(text, "value", { inputmode: "decimal", "data-first": true });

export function enterFloat() {
  sendAfter({
    title: "Float reading",
    text: `The froth's depth below the lip, as the float shows it now: 0 to ${gateway.site.deepest_froth_m} m.`,
    fields: [numberField("Froth height (m)")],
    confirm: "Enter reading",
    command: ({ value }) => ({ action: "float", value_m: parseNumber(value, 100) }),
    done: "The float reading was taken.",
  });
}

export function enterMoisture() {
  const { cycle, stage } = gateway.now.telemetry;
  const last = gateway.now.overview.optimiser?.cakes.at(-1)?.cycle ?? Math.max(1, stage ? cycle - 1 : cycle);
  sendAfter({
    title: "Laboratory moisture",
    text: "A later result for the same cycle corrects the earlier one.",
    fields: [numberField("Moisture (%)"), field("Of cycle", "cycle", { inputmode: "numeric", value: last })],
    confirm: "Enter result",
    command({ value, cycle }) {
      if (!/^\d+$/.test(cycle.trim())) throw new Error("Type the cycle's number, such as 12.");
      return { action: "moisture", cycle: Number(cycle), value_pct: parseNumber(value, 100) };
    },
    done: "The moisture was recorded.",
  });
}

export function settingText(key, value = settingOf(key)) {
  if (typeof value === "boolean") return value ? "On" : "Off";
  return withUnit(exact(value), settingUnit(gateway.site, key));
}

export function settingRange(key) {
  const { min, max } = gateway.site.settings[key];
  return min === null ? "" : `${exact(min)} to ${settingText(key, max)}`;
}

export function changeSetting(key) {
  const title = `${words(key.split(".")[0])}: ${label(key).toLowerCase()}`;
  const [now, unit] = [settingOf(key), settingUnit(gateway.site, key)];
  const isSwitch = typeof now === "boolean";
  const typed = (value) => parseNumber(value, gateway.site.settings[key].max);
  sendAfter({
    title,
    text: isSwitch ? `It is ${now ? "on" : "off"}.` : `It is ${settingText(key)}. Choose from ${settingRange(key)}.`,
    fields: isSwitch ? [] : [numberField(unit ? `New value (${unit})` : "New value")],
    confirm: isSwitch ? `Turn ${now ? "off" : "on"}` : "Set",
    command: ({ value }) => ({ action: "set", key, value: isSwitch ? !now : typed(value) }),
    done: `${title} was changed.`,
  });
}
