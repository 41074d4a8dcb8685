// Active alarms, what happened before, and who commanded what.

import { address, get } from "./api.js";
import { alarms, trips } from "./banners.js";
import { h } from "./dom.js";
import { moment, words } from "./format.js";
import { gateway, redraw } from "./gateway.js";
import { card, choice, control, icon, item, loaded, quiet, spoken, table } from "./parts.js";
import { resource } from "./resources.js";
import { sendNow } from "./send.js";

const LOGS = {
  alarms: { title: "Alarms and trips", route: "events", kinds: "trip,reset,alarm,clear,acknowledge" },
  events: { title: "All events", route: "events" },
  commands: { title: "Commands", route: "commands" },
};
const ROWS = 100;
const COMMON_FIELDS = ["action", "id", "expires", "note"];
let shown = "alarms";

export function alarmsView() {
  const active = [...alarms()].reverse().sort((a, b) => a.acknowledged - b.acknowledged);
  const none = trips().length ? "None, apart from the trip above." : "None.";
  const fresh = active.filter(({ acknowledged }) => !acknowledged);
  const all = fresh.length > 1 && item("all", `${fresh.length} are new.`, control("Acknowledge all", () => acknowledge(fresh)));
  return [card("Active alarms", all, active.length ? active.map(alarmItem) : quiet(none)), logCard()];
}

const acknowledge = (chosen) => sendNow(chosen.map(({ alarm }) => ({ action: "acknowledge", alarm })), "Acknowledged.");

function alarmItem({ alarm, message, time, acknowledged }) {
  const since = h("div.below", {}, `Since ${moment(time)}`, acknowledged && " · acknowledged");
  const [, first, rest] = spoken(message).match(/^(.*?(?:[.:] |$))(.*)/s);
  const content = [icon("alarm"), " ", h(acknowledged ? "span" : "b", {}, first), rest, since];
  return item(alarm, content, !acknowledged && control("Acknowledge", () => acknowledge([{ alarm }])));
}

function logCard() {
  const { route, kinds } = LOGS[shown];
  const load = () => get(`history/${route}`, { kinds, limit: ROWS });
  const log = resource(`log ${shown}`, load, { maxAgeMs: 5000 });
  const choose = (name) => {
    shown = name;
    redraw();
  };
  const draw = (rows) => (route === "events" ? eventTable : commandTable)([...rows].reverse());
  return card(
    "Log",
    h(
      "div.tools",
      {},
      choice(Object.entries(LOGS).map(([name, { title }]) => [name, title]), shown, choose),
      gateway.link !== "lost" && h("a.button", { href: address(`history/${route}.csv`), download: true }, "Download CSV"),
    ),
    loaded(log, (rows) => (rows.length ? draw(rows) : quiet("Nothing is recorded yet."))),
  );
}

function eventTable(events) {
  const kind = ({ kind }) => h("span.whole", {}, ["trip", "alarm"].includes(kind) && [icon(kind), " "], words(kind));
  return h("div.log", {}, table(["Time", "Kind", "Message"], events.map((e) => [moment(e.time), kind(e), spoken(e.message)])));
}

function commandTable(records) {
  const row = ({ time, source, command, ack }) => [
    moment(time),
    source,
    [commandText(command), typeof command?.note === "string" && h("div.note", {}, command.note)],
    ack ? (ack.ok ? "Done" : `Refused: ${ack.error}`) : "No answer",
  ];
  return h("div.log", {}, table(["Time", "From", "Command", "Result"], records.map(row)));
}

/** Anything at all may have been sent as a command. */
function commandText(command) {
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  if (typeof command?.action !== "string") return text(command);
  const details = Object.entries(command).filter(([name]) => !COMMON_FIELDS.includes(name));
  return [h("b", {}, words(command.action)), " ", details.map(([name, value]) => `${name} ${text(value)}`).join(", ")];
}
