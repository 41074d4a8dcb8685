// What the page knows of the gateway, kept fresh by asking once a second.

import { get, getSite } from "./api.js";
import { usePressureUnit } from "./format.js";

const PERIOD_MS = 1000;
const LOST_AFTER_MS = 3500;

export const gateway = {
  site: null,
  now: null,
  /** By unit, as last heard: a gateway that is starting has not yet said. */
  trips: {},
  /** "live", "starting", "silent" (the controller) or "lost" (the connection). */
  get link() {
    if (performance.now() - heardMs > LOST_AFTER_MS) return "lost";
    if (this.now && !this.now.overview) return "starting";
    if (this.now && !this.now.up) return "silent";
    return this.now?.telemetry ? "live" : "starting";
  },
  /** By the gateway's clock, which may differ from this device's. */
  get timeMs() {
    return Date.parse(this.now.time) + performance.now() - heardMs;
  },
};

export const changes = new EventTarget();
export const redraw = () => changes.dispatchEvent(new Event("redraw"));

let heardMs = performance.now();
let asked = 0;
let shown = 0;

export async function refreshSite() {
  const site = await getSite();
  if (gateway.site && site.version !== gateway.site.version) location.reload();
  gateway.site = site;
  usePressureUnit(site.pressure_unit);
}

export async function refresh() {
  const turn = ++asked;
  try {
    // The first time, both at once. If the site fails, it is asked for again below.
    const [now] = await Promise.all([get("now", {}, LOST_AFTER_MS), gateway.site ?? refreshSite().catch(() => {})]);
    if (now.run !== gateway.site?.run) await refreshSite();
    if (turn < shown) return;
    const wasAway = gateway.link === "lost" || now.run !== gateway.now?.run;
    [shown, heardMs, gateway.now] = [turn, performance.now(), now];
    gateway.trips = now.overview?.trips ?? gateway.trips;
    changes.dispatchEvent(new CustomEvent("sample", { detail: { wasAway } }));
  } catch {
    // `link` turns to "lost" by itself.
  }
  redraw();
}

export async function follow() {
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  setInterval(() => gateway.link === "lost" && redraw(), PERIOD_MS / 2);
  for (;;) {
    const pause = new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
    await Promise.all([refresh(), pause]);
  }
}

/** The unit's state, or "held" or "manual". Trips come from the overview, which is fresh however seldom telemetry is published. */
export function stateOf(unit) {
  const { telemetry } = gateway.now;
  if (gateway.trips[unit]) return "tripped";
  const state = telemetry?.[unit === "filter" ? "state" : "column_state"] ?? "unknown";
  if (unit === "filter" && telemetry?.held) return "held";
  if (telemetry?.manual?.some((name) => (name === "tailings_valve_pct") === (unit === "column"))) return "manual";
  return state === "tripped" ? "idle" : state;
}

export const isObserved = (unit) => unit === "filter" && !gateway.site.drives_filter;
export const has = (signal) => Object.hasOwn(gateway.site.signals, signal);
export const unitOf = (signal) => gateway.site.signals[signal]?.unit ?? "";
export const valueOf = (signal) => gateway.now.telemetry.values[signal] ?? null;
export const settingOf = (key) => gateway.now.overview.settings[key] ?? null;

/** The optimiser's time outranks the set point. */
export function timeInForce(stage) {
  const { optimiser } = gateway.now.overview;
  return optimiser?.recipe_s[stage] ?? settingOf(`${stage}.time_s`) ?? gateway.site.steps_s[stage] ?? null;
}

/** Changes whenever a cycle may have been stored. */
export function cyclesVersion() {
  const { telemetry, overview } = gateway.now;
  return [telemetry.cycle, telemetry.state, overview.contents, overview.optimiser?.cakes.at(-1)?.cycle].join();
}
