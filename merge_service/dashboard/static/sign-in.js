// Ask for the token, once.

import { card, h, notice } from "./dom.js";
import { token } from "./service.js";

export const isToken = (text) => /^[ -~]+$/.test(text);

export function signInPage(done, wasRefused) {
  const input = h("input", { type: "password", required: true, pattern: "[ -~]+", autocomplete: "off", autofocus: true });
  const onsubmit = (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    done();
  };
  const form = h("form.row", { onsubmit }, h("label.grow", "Token", input), h("button.primary", "Sign in"));
  const advice = ["On the service's machine, ", h("code", "merge-service dashboard"), " prints a link that carries it."];
  const refused = wasRefused && notice("problem", "The service did not accept that token.");
  return { element: h("div.narrow", card("This service wants its token", refused, form, h("p.muted", advice))) };
}
