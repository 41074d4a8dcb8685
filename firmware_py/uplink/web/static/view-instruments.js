// Each signal's raw value and quality, and the gateway's own health.

import { h } from "./dom.js";
import { duration, exact, fixed, isKnown, label, quantity, UNKNOWN, withUnit, words } from "./format.js";
import { gateway, valueOf } from "./gateway.js";
import { card, icon, item, reading, table } from "./parts.js";

const BROKERS = { mqtt: "MQTT broker", sparkplug: "Sparkplug broker" };
const SWITCHES = [
  [/^estop$/, "Released", "Pressed"],
  [/(_valve|_open)$/, "Shut", "Open"],
  [/^(forecast_settled|chamber_full)$/, "No", "Yes"],
  [/^(discharge|cloth_wash|heartbeat)$/, "Off", "On"],
];

export function instrumentsView() {
  const { signals } = gateway.site;
  const { quality } = gateway.now.telemetry;
  const isBad = (name) => Object.hasOwn(quality, name);
  const named = (kind) =>
    Object.keys(signals).filter((name) => signals[name].kind === kind).sort((a, b) => isBad(b) - isBad(a));
  const listed = (title, kind, headings, row) => named(kind).length > 0 && card(title, table(headings, named(kind).map(row)));
  const plain = (name) => [title(name), value(name), status(quality[name])];
  const problems = Object.keys(quality).map(problem);
  return [
    problems.length > 0 && card("Problems", problems),
    listed("Inputs", "input", ["Signal", ">Value", "Quality", ">Raw"], input),
    h(
      "div.cards",
      {},
      gatewayCard(),
      listed("Outputs", "output", ["Signal", ">Value", "Quality"], plain),
      listed("Calculated", "derived", ["Signal", ">Value"], (name) => [title(name), value(name)]),
    ),
  ];
}

const title = (name) => [label(name), h("div.below.key-name", {}, name)];

function value(name) {
  const names = SWITCHES.find(([pattern]) => pattern.test(name));
  const now = valueOf(name);
  return h("b", {}, names && (now === 0 || now === 1) ? names[1 + now] : reading(name));
}

const status = (quality = "good") => (quality === "good" ? "Good" : [icon("alarm"), " ", h("b", {}, words(quality))]);

function problem(name) {
  const { instruments, output_faults: outputFaults } = gateway.now.overview;
  const detail = outputFaults[name] || instruments[name]?.detail || words(gateway.now.telemetry.quality[name]);
  return item(name, [icon("alarm"), " ", h("b", {}, `${label(name)}: `), detail]);
}

function input(name) {
  const { raw, current_ma: currentMa, age_s: ageS, quality } = gateway.now.overview.instruments[name] ?? {};
  const age = ageS > 120 ? duration(ageS) : withUnit(fixed(ageS, 1), "s");
  const below = (value, text) => isKnown(value) && h("div.below", {}, text);
  return [
    title(name),
    value(name),
    [status(quality), below(ageS, `${age}\u00a0old`)],
    [isKnown(raw) ? exact(Number(raw.toPrecision(7))) : UNKNOWN, below(currentMa, withUnit(fixed(currentMa, 2), "mA"))],
  ];
}

function gatewayCard() {
  const { telemetry, overview, health } = gateway.now;
  const fact = (name, text, below) => item(name, [name, below && h("div.below", {}, below)], h("b.value", {}, text));
  const broker = ([name, { address, connected, problem }]) =>
    fact(BROKERS[name] ?? name, connected ? "Connected" : [icon("alarm"), " Not connected"], problem ?? address);
  const brokers = Object.entries(health.brokers);
  const megabytes = (bytes) => quantity(bytes / 1e6, "MB");
  return card(
    "Gateway",
    fact("Loop lateness", withUnit(fixed(telemetry.late_ms, 2), "ms"), "worst since the previous sample"),
    fact("Overruns", `${overview.overruns} ticks`),
    fact("Device errors", `${overview.device_errors} exchanges`),
    brokers.length ? [brokers.map(broker), fact("Backlog", `${health.backlog} messages`)] : fact("Broker", "None"),
    fact("Dropped", `${health.drops} messages`),
    fact("Store", `${megabytes(health.store_bytes)} of ${megabytes(health.store_max_bytes)}`),
    fact("Running for", duration(health.uptime_s), `filterctl ${health.version}`),
  );
}
