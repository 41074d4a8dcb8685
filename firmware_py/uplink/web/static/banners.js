// The header and the banners: what must be seen whichever view is open.

import { h } from "./dom.js";
import { clock, moment, words } from "./format.js";
import { gateway } from "./gateway.js";
import { lock, unlock } from "./lock.js";
import { button, icon, spoken } from "./parts.js";
import { tell } from "./sheet.js";

const READ_ONLY = "This gateway has no token, so the page cannot start, stop or reset. Set token_file under [web] in its config.";

export const alarms = () => gateway.now?.overview?.alarms ?? [];
export const trips = () => Object.entries(gateway.now?.overview?.trips ?? {});

export function header() {
  const { site, now } = gateway;
  const access = {
    read_only: button("Read-only", () => tell(READ_ONLY, true)),
    locked: button("Unlock", () => unlock()),
    operator: button("Lock", lock),
  };
  return [
    h("h1", {}, site.node, h("span", {}, ` ${site.site}`)),
    site.simulated && h("span.tag", {}, site.simulated === "all" ? "Simulated" : "Part simulated"),
    alarmSummary(),
    h("time", { title: "When these values were measured" }, now.telemetry && clock(now.telemetry.time)),
    access[site.role],
  ];
}

function alarmSummary() {
  const active = alarms();
  const fresh = active.filter((alarm) => !alarm.acknowledged);
  if (!active.length) return h("span.summary.quiet", {}, gateway.link === "live" && !trips().length && "No alarms");
  const count = fresh.length ? `${fresh.length} new` : `${active.length} active`;
  const { message } = (fresh.length ? fresh : active).at(-1);
  const attributes = { href: "#alarms", class: fresh.length ? "fresh" : "known" };
  return h("a.summary", attributes, icon("alarm"), h("b", {}, count), h("span", {}, spoken(message)));
}

export function banners() {
  const since = gateway.now?.telemetry ? ` What is shown is from ${moment(gateway.now.telemetry.time)}.` : "";
  const problem = {
    lost: ["No connection to the gateway.", `${since} The plant may still be running. Trying again…`],
    silent: ["The controller is not reporting.", `${since} Check the plant.`],
  }[gateway.link];
  if (problem) return h("div.banner.lost", {}, h("p", {}, h("b", {}, problem[0]), problem[1]));
  // One emergency stop trips both units, and need not be said twice.
  const causes = new Map();
  for (const [unit, trip] of trips()) {
    causes.set(trip.cause, { ...trip, units: [...(causes.get(trip.cause)?.units ?? []), unit] });
  }
  return [...causes.values()].map(({ units, cause, time }) => {
    const heading = `${words(units.join(" and "))} tripped, ${moment(time)}. `;
    return h("div.banner.tripped", {}, icon("trip"), h("p", {}, h("b", {}, heading), spoken(cause)));
  });
}
