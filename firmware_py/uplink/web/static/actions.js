// The commands that run a unit: which are offered now, and what each asks first.

import { h } from "./dom.js";
import { fromShown, parseNumber, shownUnit, words } from "./format.js";
import { gateway, has, isObserved, settingOf, stateOf } from "./gateway.js";
import { manual } from "./manual.js";
import { control } from "./parts.js";
import { sendAfter, sendNow } from "./send.js";
import { closeSheet, field, numberField, selectField, tickField, warn } from "./sheet.js";
import { spoken } from "./wording.js";

const UNDER_PRESSURE = "Valves will open and the filter will be under pressure. Check that it is closed and everyone is clear.";

const asking = (action, title, text, confirm, done) => (unit) =>
  sendAfter({ title, text, confirm, done, command: () => ({ action, unit }) });

/** In the order in which they are offered. */
const ACTIONS = {
  reset: ["Reset", reset],
  start: ["Start", (unit) => (unit === "column" ? startColumn() : startFilter())],
  hold: ["Hold", (unit) => atOnce({ action: "hold", unit }, "The filter is held.")],
  resume: [
    "Resume",
    asking("resume", "Resume the cycle?", `It goes on from where it was. ${UNDER_PRESSURE}`, "Resume now", "The filter goes on."),
  ],
  skip: ["Skip", skip],
  finish: [
    "Finish",
    asking(
      "finish",
      "Finish after this cycle?",
      "This cycle runs to its end, and no other follows.",
      "Finish cycle",
      "The filter stops after this cycle.",
    ),
  ],
  vent: [
    "Vent",
    asking(
      "vent",
      "Vent the filter?",
      "The supplies shut and the vent opens. A cycle that is running stops.",
      "Vent now",
      "The filter is venting.",
    ),
  ],
  discharge: ["Discharge", discharge],
  confirm_empty: [
    "Confirm empty",
    asking(
      "confirm_empty",
      "Is the filter empty?",
      "Confirm only if you have seen that no cake is left. The next start feeds it.",
      "It is empty",
      "The filter counts as empty.",
    ),
  ],
  manual: ["Manual", manual],
};

function atOnce(command, done) {
  closeSheet();
  sendNow(command, done);
}

/** Null where it would work, and undefined where the unit has no such command. */
const refusal = (unit, action) => gateway.now.overview?.actions[unit]?.[action];

/** The natural next command, which stands beside Stop. */
export function mainAction(unit) {
  const state = stateOf(unit);
  if (state === "tripped") return "reset";
  if (unit === "column") return gateway.site.controls_level ? "start" : null;
  if (isObserved(unit)) return "start";
  if (state === "running") return "hold";
  return state === "held" || gateway.now.overview?.contents === "cake" ? "resume" : "start";
}

/** Those that an operator would look for in this state, and so is told about if they are refused. */
function expected(unit) {
  if (unit === "column") return has("tailings_valve_pct") ? ["manual"] : [];
  const holdsCake = gateway.now.overview.contents !== "empty";
  const vent = has("vent_valve") && "vent";
  const resting = [
    holdsCake && [vent, gateway.site.stages.includes("discharge") && "discharge", "confirm_empty"],
    gateway.site.allows_manual && "manual",
  ];
  const cycling = ["skip", "finish", vent];
  return { running: cycling, held: cycling, tripped: [vent], idle: resting, manual: resting }[stateOf(unit)]?.flat() ?? [];
}

/** They would be taken, and change nothing. */
function isPointless(unit, action) {
  if (action === "confirm_empty") return gateway.now.overview.contents === "empty";
  if (action === "finish") return gateway.now.overview.finishing;
  return action === "hold" || action === "reset" || (action === "start" && stateOf(unit) === "running");
}

function textOf(unit, action) {
  if (action === "start" && isObserved(unit)) return "Mark start";
  return action === "start" && unit === "column" && stateOf(unit) === "manual" ? "Auto" : ACTIONS[action][0];
}

/** One that would be refused looks dead, and says why when it is pressed. */
export function actionButton(unit, action, attributes = {}) {
  const text = textOf(unit, action);
  const isRunning = action === "start" && stateOf(unit) === "running";
  const why = isRunning ? `The ${unit} is already running.` : refusal(unit, action) && spoken(refusal(unit, action));
  const press = () => (why ? warn(why) : ACTIONS[action][1](unit));
  return control(text, press, { "aria-label": `${text} ${unit}`, "aria-disabled": why && "true", title: why, ...attributes });
}

/** Never disabled: what the page last heard may be out of date. */
export function stopButton(unit) {
  const [text, done] = isObserved(unit) ? ["Mark end", "The end was marked."] : ["Stop", `The ${unit} was stopped.`];
  const attributes = { "aria-label": `${text} ${unit}`, class: !isObserved(unit) && "stop", disabled: false };
  return control(text, () => atOnce({ action: "stop", unit }, done), attributes);
}

/** The main one is here too, for a screen with no room for it beside Stop. */
export function commandRow(unit, ...more) {
  if (gateway.site.role === "read_only") return null;
  const [main, looked] = [mainAction(unit), expected(unit)];
  const isOffered = (action) =>
    refusal(unit, action) === null ? !isPointless(unit, action) : refusal(unit, action) && looked.includes(action);
  const others = Object.keys(ACTIONS).filter((action) => action !== main && isOffered(action));
  const reason = (action) =>
    refusal(unit, action) && h("p.below", {}, h("b", {}, `${textOf(unit, action)}: `), spoken(refusal(unit, action)));
  return [
    h(
      "div.commands",
      {},
      main && actionButton(unit, main, { class: "main" }),
      others.map((action) => actionButton(unit, action)),
      more,
    ),
    h("div.reasons", {}, [main, ...others].map(reason)),
  ];
}

function reset(unit) {
  const text = "Reset once the cause is mended. Nothing moves until you say so.";
  asking("reset", `Reset the ${unit}'s trip?`, text, "Reset now", `The ${unit} was reset.`)(unit);
}

function startColumn() {
  const text = `The tailings valve will move, to hold the froth at ${settingOf("column.set_point_m")} m.`;
  asking("start", "Put the column in automatic?", text, "Start now", "The column is in automatic.")("column");
}

function startFilter() {
  const { recipes } = gateway.site;
  const { contents, recipe: last } = gateway.now.overview;
  const observed = isObserved("filter");
  const repeats = settingOf("cycle.repeat") ? " Cycles repeat until it is stopped." : "";
  const options = [["", "The set points"], ...recipes.map((name) => [name, words(name)])];
  const isSetByHand = !has("regulator_kpa") && !has("feed_pressure_kpa");
  sendAfter({
    title: observed ? "Mark the start of a feed?" : contents === "cake" ? "Go on with the feed?" : "Start the filter?",
    text: observed ? "This only records that a feed has begun. The plant's PLC moves the valves." : UNDER_PRESSURE + repeats,
    fields: [
      recipes.length > 0 && contents !== "cake" && selectField("Recipe", "recipe", options, last),
      isSetByHand && numberField(`Pressure (${shownUnit("kPa")}, optional)`, "pressure"),
      field("Run's name (optional)", "name", { maxlength: 128 }),
      field("Sample (optional)", "sample", { maxlength: 128 }),
    ],
    confirm: observed ? "Mark start now" : "Start now",
    command: ({ recipe, name, sample, pressure }) => ({
      action: "start",
      unit: "filter",
      recipe: recipe || undefined,
      name: name.trim() || undefined,
      sample: sample.trim() || undefined,
      pressure_kpa: pressure?.trim() ? fromShown(parseNumber(pressure), "kPa") : undefined,
    }),
    done: observed ? "The start was marked." : "The filter was started.",
  });
}

function skip(unit) {
  const { cycle, stage } = gateway.now.telemetry;
  sendAfter({
    title: `Skip the rest of ${words(stage ?? "this stage")}?`,
    text: "The next stage begins at once. Nothing is learnt from this cycle.",
    confirm: "Skip now",
    command() {
      const now = gateway.now.telemetry;
      if (now.stage !== stage || now.cycle !== cycle) throw new Error("That stage has ended by itself. Press Cancel.");
      return { action: "skip", unit };
    },
    done: "The stage was skipped.",
  });
}

function discharge(unit) {
  sendAfter({
    title: "Discharge the filter?",
    text: "It vents, and opens once it is proved to be vented. Check that everyone is clear. Your reading of a gauge stands in only for a transmitter that proves nothing.",
    fields: [tickField("I have read a gauge, and it shows no pressure", "vented")],
    confirm: "Discharge now",
    command: ({ vented }) => ({ action: "discharge", unit, vented: Boolean(vented) }),
    done: "The filter vents, and then discharges.",
  });
}
