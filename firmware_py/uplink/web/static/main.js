// Joins the parts, and draws the page whenever something has changed.

import { takeTokenFromAddress } from "./api.js";
import { alarms, banners, header, trips } from "./banners.js";
import { h, patch } from "./dom.js";
import { changes, follow, gateway, redraw, refreshSite } from "./gateway.js";
import { button, icon, quiet } from "./parts.js";
import { place } from "./places.js";
import { closeSheet } from "./sheet.js";
import { unitBars } from "./units.js";
import { nowView } from "./view-now.js";

const hasFilter = (site) => site.units.includes("filter");
/** Each is the `<name>View` of `view-<name>.js`, which may also say that it `needsAttention`. One with no title has no tab. */
const VIEWS = [
  { name: "now", title: "Now", module: { nowView } },
  { name: "alarms", title: "Alarms", flag: () => alarms().length > 0 },
  { name: "trends", title: "Trends" },
  { name: "shift", title: "Shift", when: (site) => site.units.length },
  { name: "history", title: "History", when: hasFilter },
  { name: "settings", title: "Set points", when: (site) => site.units.length },
  { name: "diagnosis", title: "Diagnosis", when: hasFilter },
  { name: "instruments", title: "Instruments" },
  { name: "engineer", title: "Engineer" },
  { name: "simulator", title: "Simulator", when: (site) => site.simulator },
  { name: "report" },
];
/** The open view is drawn before the others are fetched. They follow unasked, so that they open with no connection too. */
const OTHERS_AFTER_MS = 1000;
/** A phone shows this many tabs, and the rest behind More. */
const FIRST_TABS = 4;
let showsMore = false;
const part = (id) => document.getElementById(id);

function load(view) {
  if (view.module || view.asked) return;
  view.asked = true;
  import(`./view-${view.name}.js`)
    .then(
      (module) => (view.module = module),
      () => (view.failed = true),
    )
    .then(draw);
}

function contentOf(view) {
  load(view);
  // A browser does not try a module twice.
  if (view.failed) return [quiet("This view could not be loaded."), button("Reload", () => location.reload())];
  if (!gateway.now.telemetry || !gateway.now.overview) return quiet("The controller is starting…");
  return view.module ? view.module[`${view.name}View`](place().query) : quiet("Loading…");
}

const isFlagged = ({ flag, module }) => (flag ?? module?.needsAttention)?.();

function draw() {
  document.body.dataset.link = gateway.link;
  patch(part("banners"), banners());
  if (!gateway.now) return;
  const views = VIEWS.filter(({ when }) => when?.(gateway.site) ?? true);
  const open = views.find(({ name }) => name === place().name) ?? views[0];
  document.title = `${titleFlag()}${gateway.site.node} · filterctl`;
  patch(part("header"), header());
  patch(part("units"), unitBars());
  patch(
    part("tabs"),
    tabs(
      views.filter(({ title }) => title),
      open,
    ),
  );
  drawView(open);
}

function drawView(view) {
  const show = (content) => patch(part("view"), h("div.view", { "data-key": view.name }, content));
  try {
    show(contentOf(view));
  } catch (error) {
    // Values that stood still would pass for live ones.
    console.error(error);
    show(h("p", {}, icon("alarm"), ` This view cannot be drawn (${error}). Report this.`));
  }
}

function tabs(views, open) {
  const unfold = (value) => () => {
    showsMore = value;
    closeSheet();
    draw();
  };
  const tab = (view, index) =>
    h(
      "a",
      {
        href: `#${view.name}`,
        "aria-current": view === open && "page",
        class: index >= FIRST_TABS && !showsMore && "folded",
        onclick: unfold(false),
      },
      view.title,
      isFlagged(view) && icon("alarm"),
    );
  const rest = views.slice(FIRST_TABS);
  const attributes = { "data-key": "more", "aria-expanded": String(showsMore), class: rest.includes(open) && "current" };
  return [views.map(tab), button(["More", rest.some(isFlagged) && icon("alarm")], unfold(!showsMore), attributes)];
}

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
changes.addEventListener("sample", () => setTimeout(() => VIEWS.forEach(load), OTHERS_AFTER_MS), { once: true });
takeTokenFromAddress();
follow();
