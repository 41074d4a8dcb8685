// Each input's raw value and quality, and each output as commanded and as read back.

import { h } from "./dom.js";
import { duration, exact, fixed, isKnown, UNKNOWN, withUnit, words } from "./format.js";
import { gateway, valueOf } from "./gateway.js";
import { card, icon, item, table } from "./parts.js";
import { isSaturated, reading } from "./readout.js";
import { statesOf } from "./valves.js";
import { signalName, spoken } from "./wording.js";

const doubtOf = (name) => gateway.now.telemetry.quality[name] ?? (isSaturated(name) ? "saturated" : null);

const doubtfulSignals = () =>
  gateway.now.telemetry && gateway.now.overview ? Object.keys(gateway.site.signals).filter(doubtOf) : [];
export const needsAttention = () => doubtfulSignals().length > 0;

export function instrumentsView() {
  const problems = doubtfulSignals().map(problem);
  return [
    problems.length > 0 && card("Problems", problems),
    signalCard("Inputs", "input", [">Value", "Quality", ">Raw"], input),
    signalCard("Outputs", "output", [">Told", ">Read back", "Quality"], output),
  ];
}

/** Doubtful ones first. */
export function signalCard(title, kind, headings = [">Value"], cells = (name) => [value(name)]) {
  const { signals } = gateway.site;
  const names = Object.keys(signals)
    .filter((name) => signals[name].kind === kind)
    .sort((a, b) => !doubtOf(a) - !doubtOf(b));
  const row = (name) => [[signalName(name), h("div.below.key-name", {}, name)], ...cells(name)];
  return names.length > 0 && card(title, table(["Signal", ...headings], names.map(row)));
}

const value = (name, now = valueOf(name)) => h("b", {}, statesOf(name)?.[now] ?? reading(name, now));
const status = (name) => (doubtOf(name) ? [icon("alarm"), " ", h("b", {}, words(doubtOf(name)))] : "Good");

function problem(name) {
  const { instruments, output_faults: outputFaults } = gateway.now.overview;
  const plain =
    doubtOf(name) === "saturated" ? "It is at the top of its range, so the true value may be higher." : words(doubtOf(name));
  const detail = (outputFaults[name] || instruments[name]?.detail || plain).replace(`${name}: `, "");
  return item(name, [icon("alarm"), " ", h("b", {}, `${signalName(name)}: `), spoken(detail)]);
}

function input(name) {
  const { raw, current_ma: currentMa, age_s: ageS } = gateway.now.overview.instruments[name] ?? {};
  const age = ageS > 120 ? duration(ageS) : withUnit(fixed(ageS, 1), "s");
  const below = (known, text) => isKnown(known) && h("div.below.whole", {}, text);
  return [
    value(name),
    [status(name), below(ageS, `${age} old`)],
    [isKnown(raw) ? exact(Number(raw.toPrecision(6))) : UNKNOWN, below(currentMa, withUnit(fixed(currentMa, 2), "mA"))],
  ];
}

function output(name) {
  const { commanded = null, confirmed = null } = gateway.now.overview.outputs[name] ?? {};
  return [value(name, commanded), value(name, confirmed), status(name)];
}
