// History that a view asks for as it draws: answered from memory, and fetched when it is old.

import { changes, gateway, redraw } from "./gateway.js";

const RETRY_MS = 5000;
const UNUSED_MS = 120000;
const entries = new Map();

/** `{data, error}`; `data` is undefined until it first arrives. A new `version` loads it again. */
export function resource(key, load, { maxAgeMs = 60000, version } = {}) {
  const nowMs = performance.now();
  const entry = entries.get(key) ?? { dueMs: 0 };
  entries.set(key, entry);
  entry.usedMs = nowMs;
  if (!entry.loading && gateway.link !== "lost" && (nowMs >= entry.dueMs || version !== entry.version)) {
    Object.assign(entry, { loading: true, version, dueMs: nowMs + maxAgeMs });
    load()
      .then((data) => Object.assign(entry, { data, error: null }))
      .catch((error) => Object.assign(entry, { error: error.message, dueMs: nowMs + RETRY_MS }))
      .finally(() => {
        entry.loading = false;
        redraw();
      });
  }
  return entry;
}

export function expireResources() {
  for (const entry of entries.values()) entry.dueMs = 0;
}

changes.addEventListener("sample", ({ detail }) => {
  if (detail.wasAway) expireResources();
  for (const [key, entry] of entries) {
    if (performance.now() - entry.usedMs > UNUSED_MS) entries.delete(key);
  }
});
