// Questions and notices. A question covers the view but never the Stop buttons.

import { h, patch } from "./dom.js";
import { button, icon } from "./parts.js";

const NOTICE_MS = 4000;
const [sheet, view, notice] = ["sheet", "view", "notice"].map((id) => document.getElementById(id));
let noticeTimer;
let opener;

export function closeSheet() {
  const wasOpen = !sheet.hidden;
  sheet.hidden = true;
  view.inert = false;
  sheet.replaceChildren();
  if (wasOpen) opener?.focus();
}

/** `submit(values)` closes the question, unless it throws the reason why not. */
export function ask({ title, text, fields = [], confirm, submit }) {
  const problem = h("p.problem", { role: "alert" });
  const yes = h("button.primary", { type: "submit" }, confirm);
  const no = button("Cancel", closeSheet);
  const form = h(
    "form.card",
    { role: "dialog", "aria-label": title, autocomplete: "off" },
    h("h2", {}, title),
    text && h("p", {}, text),
    h("div.fields", {}, fields),
    problem,
    h("div.buttons", {}, no, yes),
  );
  form.onsubmit = async (event) => {
    event.preventDefault();
    yes.disabled = true;
    try {
      await submit(Object.fromEntries(new FormData(form)));
      if (form.isConnected) closeSheet();
    } catch (error) {
      if (form.isConnected) patch(problem, [icon("alarm"), ` ${error.message}`]);
      else tell(error.message, true);
      yes.scrollIntoView({ block: "nearest" });
    }
    yes.disabled = false;
  };
  opener = document.activeElement;
  notice.replaceChildren();
  sheet.replaceChildren(form);
  sheet.hidden = false;
  view.inert = true;
  // With nothing to type, Enter must not start a machine.
  (form.querySelector("[data-first]") ?? no).focus();
}

export const field = (text, name, attributes = {}) => h("label", {}, text, h("input", { name, ...attributes }));

/** A refusal stays until it is dismissed. */
export function tell(text, isProblem = false) {
  const dismiss = () => notice.replaceChildren();
  clearTimeout(noticeTimer);
  if (!isProblem) noticeTimer = setTimeout(dismiss, NOTICE_MS);
  const content = isProblem ? [icon("alarm"), h("span", {}, text), button("Dismiss", dismiss)] : text;
  notice.replaceChildren(h("div", { class: isProblem && "refused" }, content));
}

document.addEventListener("keydown", ({ key }) => key === "Escape" && closeSheet());
