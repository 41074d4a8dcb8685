// Joins the parts, and draws the page whenever something has changed.

import { takeTokenFromAddress } from "./api.js";
import { alarms, banners, header, trips } from "./banners.js";
import { h, patch } from "./dom.js";
import { changes, follow, gateway, redraw, refreshSite } from "./gateway.js";
import { icon, quiet } from "./parts.js";
import { closeSheet } from "./sheet.js";
import { unitBars } from "./units.js";
import { alarmsView } from "./view-alarms.js";
import { diagnosisView, needsAttention } from "./view-diagnosis.js";
import { historyView } from "./view-history.js";
import { instrumentsView } from "./view-instruments.js";
import { nowView } from "./view-now.js";
import { settingsView } from "./view-settings.js";
import { simulatorView } from "./view-simulator.js";

const hasBadSignal = () => Object.keys(gateway.now.telemetry?.quality ?? {}).length > 0;
const VIEWS = [
  { name: "now", title: "Now", draw: nowView },
  { name: "settings", title: "Set points", draw: settingsView, when: (site) => site.units.length },
  { name: "alarms", title: "Alarms", draw: alarmsView, flag: () => alarms().length },
  { name: "diagnosis", title: "Diagnosis", draw: diagnosisView, when: (site) => site.stages.length, flag: needsAttention },
  { name: "history", title: "History", draw: historyView },
  { name: "instruments", title: "Instruments", draw: instrumentsView, flag: hasBadSignal },
  { name: "simulator", title: "Simulator", draw: simulatorView, when: (site) => site.simulator },
];
const part = (id) => document.getElementById(id);

function draw() {
  document.body.dataset.link = gateway.link;
  patch(part("banners"), banners());
  if (!gateway.now) return;
  const views = VIEWS.filter(({ when }) => when?.(gateway.site) ?? true);
  const open = views.find(({ name }) => `#${name}` === location.hash) ?? views[0];
  document.title = `${titleFlag()}${gateway.site.node} · filterctl`;
  patch(part("header"), header());
  patch(part("units"), unitBars());
  patch(part("tabs"), views.map((view) => tab(view, view === open)));
  drawView(open);
}

function drawView(view) {
  const show = (content) => patch(part("view"), h("div.view", { "data-key": view.name }, content));
  try {
    show(gateway.now.telemetry && gateway.now.overview ? view.draw() : quiet("The controller is starting…"));
  } catch (error) {
    // Values that stood still would pass for live ones.
    console.error(error);
    show(h("p", {}, icon("alarm"), ` This view cannot be drawn (${error}). Report this.`));
  }
}

const tab = ({ name, title, flag }, isOpen) =>
  h("a", { href: `#${name}`, "aria-current": isOpen && "page", onclick: closeSheet }, title, flag?.() && icon("alarm"));

function titleFlag() {
  if (["lost", "silent"].includes(gateway.link)) return "NOT LIVE · ";
  return trips().length ? "TRIPPED · " : alarms().length ? "Alarm · " : "";
}

addEventListener("hashchange", () => {
  if (takeTokenFromAddress()) refreshSite().then(redraw, () => {});
  closeSheet();
  draw();
  part("view").scrollTop = 0;
});
changes.addEventListener("redraw", draw);
takeTokenFromAddress();
follow();
