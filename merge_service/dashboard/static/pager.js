// Step through a long list, by `offset` in the address.

import { h } from "./dom.js";
import { count } from "./format.js";
import { numberSetting, remember } from "./place.js";

export function pager(offset, size, total, refresh) {
  if (total <= size && !offset) return null;
  const step = (text, by, isPossible) => {
    const onclick = () => {
      remember({ offset: Math.max(0, numberSetting("offset", 0, 0, total) + by) || null });
      refresh();
    };
    return h("button", { type: "button", name: text, disabled: !isPossible, onclick }, text);
  };
  const shown = `${count(Math.min(total, offset + 1))} to ${count(Math.min(total, offset + size))} of ${count(total)}`;
  return h("div.row.pager", h("span.muted", shown), step("Previous", -size, offset > 0), step("Next", size, offset + size < total));
}
