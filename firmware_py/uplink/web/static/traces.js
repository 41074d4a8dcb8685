// The rows behind the live charts: loaded from the store, then extended by each new sample.

import { get } from "./api.js";
import { changes, gateway, has, redraw } from "./gateway.js";

const LOADED_ROWS = 300;
const MOST_ROWS = 900;
const RETRY_MS = 5000;
const GAP_S = 2;
const CYCLE_SIGNALS = [
  ...["feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa", "regulator_kpa"],
  ...["filtrate_l", "filter_gain_kg", "feed_m3", "flow_l_min", "flow_set_l_min", "ruth_a_s_l2", "ruth_b_s_l"],
];

class Trace {
  rows = [];
  #key = null;
  #dueMs = 0;

  /** Loads afresh when `key` changes. `row` is the newest sample, if it belongs here. */
  follow(key, load, row) {
    if (key !== this.#key) [this.#key, this.rows, this.#dueMs] = [key, [], 0];
    if (row && row.seq !== this.rows.at(-1)?.seq) this.rows.push(row);
    if (this.rows.length > MOST_ROWS) this.#thin();
    if (performance.now() >= this.#dueMs) this.#load(key, load);
  }

  expire() {
    this.#dueMs = 0;
  }

  async #load(key, load) {
    this.#dueMs = Infinity;
    try {
      const stored = await load();
      if (key !== this.#key) return;
      const lastSeq = stored.at(-1)?.seq ?? -1;
      this.rows = [...stored, ...this.rows.filter((row) => row.seq > lastSeq)];
      redraw();
    } catch {
      this.#dueMs = performance.now() + RETRY_MS;
    }
  }

  /** Evenly in time, so that the oldest part does not wear away. */
  #thin() {
    const step = (this.rows.at(-1).seq - this.rows[0].seq) / (MOST_ROWS / 2);
    const slot = (row) => Math.floor(row.seq / step);
    this.rows = this.rows.filter((row, index, all) => !all[index + 1] || slot(row) !== slot(all[index + 1]));
  }
}

export const cycleTrace = new Trace();

/** `end` keeps out the idle hours that follow a cycle and carry its number. */
export async function loadCycle(cycle, end) {
  const rows = await get("history/telemetry", { cycle, end, limit: LOADED_ROWS, fields: CYCLE_SIGNALS.filter(has).join() });
  return rows.filter((row) => row.stage);
}

async function loadLatestCycle({ cycle, stage }) {
  if (!cycle) return [];
  const [ended] = stage ? [] : await get("history/cycles", { cycle, fields: "time" });
  return loadCycle(cycle, ended?.time);
}

/** Seconds into the cycle, built from stage times: the wall clock may jump. */
export function cycleTimes(rows) {
  let beganS = 0;
  return rows.map((row, index) => {
    const before = rows[index - 1];
    if (before && before.stage !== row.stage) {
      const unseenS = (Date.parse(row.time) - Date.parse(before.time)) / 1000 - row.stage_time_s;
      beganS += before.stage_time_s + Math.min(Math.max(unseenS, 0), 60);
    }
    return beganS + row.stage_time_s;
  });
}

export const seconds = ({ time }) => Date.parse(time) / 1000;

/** A signal's points by the cycle's own clock, broken where the cycle or the gateway stood still. */
export function cyclePoints(rows, signal, onlyFeed = false) {
  const times = cycleTimes(rows);
  return rows.flatMap((row, index) => {
    if (onlyFeed && row.stage !== "feed") return [];
    const point = [times[index], row.values[signal]];
    const lostS = index > 0 ? seconds(row) - seconds(rows[index - 1]) - (times[index] - times[index - 1]) : 0;
    return lostS > GAP_S ? [[point[0], null], point] : [point];
  });
}

changes.addEventListener("sample", ({ detail }) => {
  const row = gateway.now.telemetry;
  if (detail.wasAway) cycleTrace.expire();
  if (row && gateway.site.units.includes("filter")) cycleTrace.follow(row.cycle, () => loadLatestCycle(row), row.stage && row);
});
