// Set points, and the optimiser's advice.

import { h } from "./dom.js";
import { changeSetting, settingRange, settingText } from "./entries.js";
import { duration, fixed, isKnown, label, words } from "./format.js";
import { gateway, isObserved, settingOf } from "./gateway.js";
import { card, control, item, quiet } from "./parts.js";
import { sendAfter } from "./send.js";

const SOURCES = { configured: "from the set points", optimiser: "from the optimiser", operator: "set by an operator" };
const OBSERVED = "The plant's PLC runs the filter. A change here moves nothing: make it in the PLC too.";

export function settingsView() {
  const { settings, stages } = gateway.site;
  const groups = new Map();
  for (const key of Object.keys(settings)) {
    const table = key.split(".")[0];
    const isStage = table !== "feed" && stages.includes(table);
    const group = isStage ? "cycle" : table;
    groups.set(group, [...(groups.get(group) ?? []), setting(key, isStage ? `${words(table)} time` : label(key))]);
  }
  const cards = [...groups].map(([group, items]) => card(words(group), items));
  return [isObserved("filter") && stages.length > 0 && quiet(OBSERVED), optimiserCard(), cards.length ? h("div.cards", {}, cards) : quiet("Nothing here can be set.")];
}

function setting(key, name) {
  const change = control("Change", () => changeSetting(key), { "aria-label": `Change ${key.split(".")[0]} ${label(key).toLowerCase()}` });
  return item(key, [name, h("div.below", {}, settingRange(key))], h("b.value", {}, settingText(key)), change);
}

const recipeText = (recipeS) =>
  Object.entries(recipeS).map(([stage, seconds]) => `${words(stage).toLowerCase()} ${duration(seconds)}`).join(", ");

function optimiserCard() {
  const { optimiser } = gateway.now.overview;
  if (!optimiser?.mode) return null;
  const { advice, pressure_advice: pressure, feed_type: feedType, recipe_s: recipeS } = optimiser;
  const inForce = `In force${feedType ? ` for feed type ${feedType}` : ""}: ${recipeText(recipeS)}`;
  const canSet = settingOf("feed.pressure_kpa") !== null;
  return card(
    "Recipe and advice",
    item("recipe", [
      Object.keys(recipeS).length > 0 && `${inForce} (${SOURCES[optimiser.recipe_source]}).`,
      h("div.below", {}, optimiser.status),
    ]),
    advice && adviceItem(advice),
    pressure && item("pressure", pressure.reason, canSet && control("Change pressure", () => changeSetting("feed.pressure_kpa"))),
  );
}

export function adviceItem(advice) {
  const offered = recipeText(advice.recipe_s);
  const accept = () =>
    sendAfter({
      title: "Accept the advice?",
      text: `The recipe becomes: ${offered}. ${isObserved("filter") ? OBSERVED : ""}`,
      confirm: "Accept now",
      command() {
        const latest = gateway.now.overview.optimiser?.advice;
        if (latest && recipeText(latest.recipe_s) !== offered) {
          throw new Error("The advice has changed. Cancel, and read it again.");
        }
        return { action: "accept_advice" };
      },
      done: "The advice was accepted.",
    });
  const expected = isKnown(advice.moisture_pct) && ` Expected moisture ${fixed(advice.moisture_pct, 1)} %.`;
  const content = [h("b", {}, advice.pending ? "Advice: " : "Advice in force: "), advice.reason];
  const detail = h("div.below", {}, `${words(offered)}.`, expected);
  return item("advice", [content, detail], advice.pending && control("Accept advice", accept));
}
