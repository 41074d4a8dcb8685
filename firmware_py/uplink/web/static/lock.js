// Unlocking the controls with the gateway's token.

import { getSite, isToken, setToken } from "./api.js";
import { h } from "./dom.js";
import { gateway, redraw } from "./gateway.js";
import { ask, closeSheet, field } from "./sheet.js";

export function unlock(then) {
  ask({
    title: "Unlock the controls",
    fields: [
      field("Token", "token", { type: "password", autocomplete: "current-password", "data-first": true }),
      h("label.tick", {}, h("input", { type: "checkbox", name: "keep" }), "Stay unlocked on this device"),
    ],
    confirm: "Unlock",
    async submit({ token, keep }) {
      const given = token.trim();
      if (!isToken(given) || (await getSite(given)).role !== "operator") {
        throw new Error("That is not this gateway's token.");
      }
      setToken(given, Boolean(keep));
      gateway.site.role = "operator";
      closeSheet();
      redraw();
      then?.();
    },
  });
}

export function lock() {
  setToken(null);
  gateway.site.role = "locked";
  closeSheet();
  redraw();
}

export const whenUnlocked = (act) => (gateway.site.role === "operator" ? act() : unlock(act));
