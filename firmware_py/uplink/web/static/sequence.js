// The filter's sequence: its steps, the present one, and what that waits for.

import { h } from "./dom.js";
import { duration, isKnown, words } from "./format.js";
import { gateway, has, isObserved, settingOf, stateOf, timeInForce, valueOf } from "./gateway.js";
import { spokenWithin } from "./wording.js";

export function sequence() {
  const { sequence: steps, recipe, finishing } = gateway.now.overview;
  const { stage } = gateway.now.telemetry;
  const at = steps.indexOf(stage);
  const step = (name, index) =>
    h(
      "li",
      { "aria-current": index === at && "step", title: isKnown(timeInForce(name)) && duration(timeInForce(name)) },
      h("span", {}, words(name)),
      h("progress", { value: index === at ? share(stage) : Number(index < at), "aria-hidden": "true" }),
    );
  return [
    h(
      "div.doing",
      {},
      h("p", {}, stage ? [h("b", {}, words(stage)), " ", progress(stage)] : resting(), waiting()),
      finishing && h("span.tag", {}, "Stops after this cycle"),
      recipe && h("span.tag", {}, words(recipe)),
    ),
    steps.length > 1 || stage ? h("ol.stages", { "aria-label": "Sequence" }, steps.map(step)) : null,
  ];
}

const lengthOf = (stage) => (stage === "feed" ? valueOf("feed_end_s") : gateway.now.overview.stage_planned_s);
const share = (stage) => (lengthOf(stage) > 0 ? Math.min(1, gateway.now.telemetry.stage_time_s / lengthOf(stage)) : 0);

function waiting() {
  const awaited = gateway.now.telemetry.waiting_for;
  return (
    awaited && [" · ", h("b.waiting", {}, `${stateOf("filter") === "held" ? "held, " : ""}waiting for ${spokenWithin(awaited)}`)]
  );
}

function resting() {
  const { contents } = gateway.now.overview;
  const state = stateOf("filter");
  if (state === "manual") return h("b", {}, "Under manual control");
  if (state === "running" || state === "held") return h("b", {}, "Between cycles");
  if (isObserved("filter")) return h("b", {}, "No cycle is running");
  const [heading, hint] = {
    empty: ["Empty", ""],
    cake: ["Stopped with cake inside", " · resume, or take the cake out"],
    unknown: ["It may hold cake", " · discharge it, or confirm that it is empty"],
  }[contents];
  return [h("b", {}, heading), state === "tripped" ? " · mend the cause, then reset" : hint];
}

function progress(stage) {
  const { stage_time_s: elapsedS, waiting_for: awaited } = gateway.now.telemetry;
  if (stage === "feed") return [duration(elapsedS), !awaited && forecast(elapsedS)];
  // A discharge's time counts from when the filter has vented, so it runs over.
  return [duration(elapsedS), lengthOf(stage) > elapsedS && ` of ${duration(lengthOf(stage))}`];
}

function forecast(elapsedS) {
  const [endS, lowS, highS] = ["feed_end_s", "feed_end_low_s", "feed_end_high_s"].map(valueOf);
  if (!isKnown(endS)) return has("feed_end_s") && " · no forecast yet";
  const limitS = settingOf("feed.max_time_s");
  if (gateway.site.drives_filter && endS > limitS) return ` · will reach its ${duration(limitS)} limit`;
  const left = ` · ends in ${duration(endS - elapsedS)}`;
  if (!valueOf("forecast_settled")) return `${left} (settling)`;
  return `${left} ± ${duration(Math.max(1, (highS - lowS) / 2))}`;
}
