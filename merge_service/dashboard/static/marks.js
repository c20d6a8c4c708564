// The SVG of a chart's traces. `x` and `y` map its numbers to pixels.
//
// A trace has `x`, `y` and perhaps a `name`, and is drawn by whichever of these it has:
//   line: {color, width, dash, stepped}      marker: {color, size, symbol, outline}
//   column: a colour, stacked on those before   z: a grid of values   interval: [low, high]
// A marker's settings may be lists, with one for each point. A number as its colour is shaded.

import { shade } from "./scales.js";

// In a box from -1 to 1.
const SYMBOLS = {
  circle: "M-1 0a1 1 0 1 0 2 0a1 1 0 1 0-2 0",
  square: "M-.9-.9h1.8v1.8h-1.8z",
  diamond: "M0-1.3L1.3 0 0 1.3-1.3 0z",
  "triangle-up": "M0-1.2L1.2.9H-1.2z",
  "triangle-down": "M0 1.2L1.2-.9H-1.2z",
  cross: "M-.4-1.2h.8v.8h.8v.8h-.8v.8h-.8v-.8h-.8v-.8h.8z",
  x: "M0-.5l.6-.6.5.5-.6.6.6.6-.5.5-.6-.6-.6.6-.5-.5.6-.6-.6-.6.5-.5z",
  star: "M0-1.4L.35-.45 1.35-.45.55.2.85 1.15 0 .6-.85 1.15-.55.2-1.35-.45-.35-.45z",
};

/** An SVG element. As with `h`, strings only ever become text nodes and attributes. */
export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) if (value != null) element.setAttribute(name, value);
  for (const child of children.flat(Infinity)) if (child) element.append(child);
  return element;
}

/** Give each column the `floor` that those before it make. */
export function stacked(traces) {
  const sums = [];
  return traces.map((trace) => {
    if (!trace.column) return trace;
    const floor = trace.y.map((_, at) => sums[at] ?? 0);
    trace.y.forEach((value, at) => (sums[at] = floor[at] + (value ?? 0)));
    return { ...trace, floor };
  });
}

export function marksOf(trace, x, y, shading) {
  return [
    trace.z && grid(trace, x, y, shading),
    trace.column && columns(trace, x, y),
    trace.line && line(trace, x, y),
    trace.interval && interval(trace, x, y),
    trace.marker && trace.y.map((value, at) => value != null && point(trace.marker, at, x(trace.x[at]), y(value), shading)),
  ];
}

/** A small picture of a trace, for the legend and the tip. */
export function sample(trace) {
  const marker = trace.column ? { color: trace.column, symbol: "square" } : trace.marker;
  const stroke = trace.line && line({ line: trace.line, x: [0, 22], y: [6, 6] }, Number, Number);
  return svg("svg", { width: 22, height: 12, "aria-hidden": true }, stroke || point({ ...marker, size: 10 }, 0, 11, 6, [0, 1]));
}

function point(marker, at, left, top, shading) {
  const [color, size, symbol] = ["color", "size", "symbol"].map((key) => (Array.isArray(marker[key]) ? marker[key][at] : marker[key]));
  return svg("path", {
    class: "point",
    d: SYMBOLS[symbol ?? "circle"],
    transform: `translate(${left} ${top}) scale(${size / 2})`,
    fill: typeof color === "number" ? shade(color, shading) : (color ?? "none"),
    stroke: marker.outline,
    "vector-effect": "non-scaling-stroke",
  });
}

function line({ line: { color, width = 2, dash, stepped }, x: xs, y: ys }, x, y) {
  const parts = ys.map((value, at) => {
    if (value == null) return "";
    const [left, top] = [x(xs[at]).toFixed(1), y(value).toFixed(1)];
    return ys[at - 1] == null ? `M${left} ${top}h0.1` : stepped ? `H${left}V${top}` : `L${left} ${top}`;
  });
  const ends = dash ? null : "round";
  return svg("path", { d: parts.join(""), fill: "none", stroke: color, "stroke-width": width, "stroke-dasharray": dash, "stroke-linecap": ends, "stroke-linejoin": "round" });
}

function columns({ column, floor, x: xs, y: ys }, x, y) {
  // Thin columns touch, as gaps between them would only flicker.
  const half = x(1) - x(0) > 8 ? 0.42 : 0.5;
  const parts = ys.map((value, at) => (value ? `M${x(xs[at] - half)} ${y(floor[at])}V${y(floor[at] + value)}H${x(xs[at] + half)}V${y(floor[at])}z` : ""));
  return svg("path", { class: "columns", d: parts.join(""), fill: column });
}

function interval({ interval: [low, high], marker, x: [middle] }, x, y) {
  const d = `M${x(middle) - 4} ${y(low)}h8m-4 0V${y(high)}m-4 0h8`;
  return svg("path", { d, fill: "none", stroke: marker.color, "stroke-width": 1.5 });
}

function grid({ x: xs, y: ys, z }, x, y, shading) {
  const [width, height] = [x(xs[1]) - x(xs[0]), y(ys[0]) - y(ys[1])];
  const cell = (value, row, column) => svg("rect", { x: x(xs[column]) - width / 2, y: y(ys[row]) - height / 2, width, height, fill: shade(value, shading) });
  const cells = z.map((values, row) => values.map((value, column) => value != null && cell(value, row, column)));
  return svg("g", { class: "grid", "shape-rendering": "crispEdges" }, cells);
}
