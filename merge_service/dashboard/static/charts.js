// plotly, loaded when the first chart needs it.

import { h } from "./dom.js";
import { themed } from "./palette.js";
import { Disconnected } from "./service.js";

let loading;

function load() {
  // A report carries it as text, so that its first view need not wait for it.
  const carried = !window.Plotly && document.getElementById("plotly");
  if (carried) document.head.append(h("script", carried.textContent));
  if (window.Plotly) return window.Plotly;
  return (loading ??= new Promise((resolve, reject) => {
    const onerror = () => ((loading = undefined), reject(new Disconnected()));
    document.head.append(h("script", { src: "static/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  }));
}

/** plotly reads tags in its labels, so every text from a job passes through here. */
export const plain = (text) => text.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);

export function chart(label) {
  // While the view fetches its data. If it fails, `draw` tries again.
  setTimeout(() => Promise.resolve(load()).catch(() => {}));
  return h("div.chart", { role: "img", "aria-label": label });
}

export function axis(title, settings = {}) {
  return {
    title: { text: title, standoff: 10, font: { size: 13, color: themed("muted") } },
    gridcolor: themed("line"),
    linecolor: themed("line"),
    zeroline: false,
    automargin: true,
    ...settings,
  };
}

export async function draw(element, traces, layout) {
  const Plotly = await load();
  if (!element.isConnected) return;
  const defaults = {
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: themed("text"), family: themed("font"), size: 13 },
    margin: { l: 8, r: 8, t: 8, b: 8 },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
    hoverlabel: { bgcolor: themed("card"), font: { color: themed("text") }, namelength: -1 },
    uirevision: "kept",
  };
  await Plotly.react(element, traces, { ...defaults, ...layout }, { displayModeBar: false, responsive: true });
}

/** Charts listen to the window, which would keep them alive after their view is gone. */
export function release(element) {
  element.querySelectorAll(".chart").forEach((each) => window.Plotly?.purge(each));
}
