// Building the page. Strings only ever become text nodes and attributes, never markup.

/** `h("a.quiet", {href}, "text")`. A key like `onclick` adds a listener. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value == null) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.entries(value).forEach((pair) => element.style.setProperty(...pair));
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

function nodes(children) {
  return children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
}

/** Replace the children, if they differ. The control that had the focus keeps it, by its `name`.
 *  While a button among them is busy, they stay. */
export function fill(element, ...children) {
  const fresh = h("div", children);
  if (fresh.innerHTML === element.innerHTML || element.querySelector("[aria-busy]")) return;
  const focused = element.contains(document.activeElement) && document.activeElement.getAttribute("name");
  const scrolled = [...element.querySelectorAll(".scroll")].map((each) => each.scrollLeft);
  element.replaceChildren(...fresh.childNodes);
  element.querySelectorAll(".scroll").forEach((each, index) => (each.scrollLeft = scrolled[index] ?? 0));
  if (focused) element.querySelector(`[name="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}

/** A column is its title, or `[title, class]`. Rows are `tr` elements. */
export function table(label, columns, ...bodies) {
  const titles = columns.map((column) => [column].flat());
  const head = h("tr", titles.map(([title, kind]) => h("th", { scope: "col", class: kind }, title)));
  return h(
    "div.scroll",
    { tabindex: 0, role: "region", "aria-label": label, name: label },
    h("table", h("thead", head), bodies.map((rows) => h("tbody", rows))),
  );
}

export function card(title, ...children) {
  return h("section.card", title && h("h2", title), children);
}

export function empty(title, ...advice) {
  return h("div.empty", h("h2", title), h("p", advice));
}

/** `kind` is "problem", "caution" or "good". */
export function notice(kind, ...children) {
  return h(`div.notice.${kind}`, { role: kind === "problem" && "alert" }, children);
}

export function problems(error) {
  const messages = error.messages ?? [error.message];
  return notice("problem", messages.length > 1 ? h("ul", messages.map((each) => h("li", each))) : messages);
}

/** A labelled list to choose from. `options` are `[value, text]`. */
export function choice(label, options, chosen, onchoose) {
  const items = options.map(([value, text]) => h("option", { value, selected: String(value) === String(chosen) }, text));
  const select = h("select", { name: label, "aria-label": label, onchange: () => onchoose(select.value) }, items);
  return h("label", label, select);
}

/** A button that is busy while its action runs. What goes wrong is shown in `outlet`. */
export function action(selector, attributes, text, outlet, act) {
  const button = h(selector, { type: "button", ...attributes }, text);
  button.addEventListener("click", async () => {
    if (button.hasAttribute("aria-busy")) return;
    button.setAttribute("aria-busy", "true");
    fill(outlet);
    try {
      await act();
    } catch (error) {
      fill(outlet, problems(error));
    } finally {
      button.removeAttribute("aria-busy");
    }
  });
  return button;
}

export function bar(fraction, label) {
  return h("progress", { max: 1, value: fraction.toFixed(3), "aria-label": label });
}

export function save(url, name = "") {
  h("a", { href: url, download: name }).click();
}

export function saveBlob(blob, name) {
  const url = URL.createObjectURL(blob);
  save(url, name);
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
