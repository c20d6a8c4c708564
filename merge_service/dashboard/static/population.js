// A generation's candidates in the search's two principal components.

import { axis, chart, draw } from "./charts.js";
import { card, choice, fill, h } from "./dom.js";
import { percent, score } from "./format.js";
import { clusterColour, shape, themed } from "./palette.js";
import { numberSetting, remember, setting } from "./place.js";
import { source } from "./source.js";
import { nothingYet } from "./waiting.js";

export function populationView(id, refresh) {
  const plot = chart("The candidates of one generation, in two principal components");
  plot.classList.add("tall");
  const [number, note, missing] = [h("output"), h("p.muted"), h("div")];
  // At its end, the slider follows a running job.
  const oninput = () => (remember({ generation: slider.value === slider.max ? null : slider.value }), refresh());
  const slider = h("input", { type: "range", min: 1, oninput, "aria-label": "Generation" });
  const colour = () => (setting("colour") === "score" ? "score" : "cluster");
  const picker = choice("Colour by", [["cluster", "Cluster"], ["score", "Score"]], colour(), (value) => (remember({ colour: value }), refresh()));
  const content = card(null, h("div.row", h("label.grow", h("span", "Generation ", number), slider), picker), plot, note);

  async function update({ job, overview }) {
    const total = (await source.generations(id)).length;
    content.hidden = !total;
    fill(missing, content.hidden && nothingYet(job, "population", "after the first generation"));
    if (content.hidden) return;
    const generation = numberSetting("generation", total, 1, total);
    Object.assign(slider, { max: total, value: generation });
    const page = await source.population(id, generation);
    fill(number, `${generation} of ${total}`);
    const shown = percent(page.explained[0] + page.explained[1]);
    fill(note, `These two directions hold ${shown} of the spread of the whole search, so points that look close may still differ.`);
    const side = (index, range) => axis(`Component ${index + 1} (${percent(page.explained[index])})`, { range: padded(range) });
    const traces = colour() === "score" ? byScore(page) : byCluster(page.frames[0], overview);
    await draw(plot, traces, { xaxis: side(0, page.x_range), yaxis: side(1, page.y_range), showlegend: colour() === "cluster" });
  }

  return { element: h("div", missing, content), update };
}

function padded([low, high]) {
  const margin = 0.08 * (high - low) || 1;
  return [low - margin, high + margin];
}

function points(frame, indices, marker) {
  const pick = (key) => indices.map((index) => frame[key][index]);
  const text = indices.map((index) => `${frame.score[index] == null ? "failed" : score(frame.score[index])}${frame.cluster[index] == null ? "" : `, cluster ${frame.cluster[index]}`}`);
  const outline = { color: themed("muted"), width: 0.5 };
  return { x: pick("x"), y: pick("y"), text, mode: "markers", hoverinfo: "text", marker: { size: 10, line: outline, ...marker } };
}

function byCluster(frame, overview) {
  const isHybrid = ["schedpol", "adapol"].includes(overview?.optimizer);
  const groups = [...Map.groupBy(frame.x.keys(), (index) => frame.cluster[index])].sort(([a], [b]) => (a ?? Infinity) - (b ?? Infinity));
  return groups.map(([cluster, indices]) =>
    cluster == null
      ? { ...points(frame, indices, { color: themed("neutral") }), name: isHybrid ? "OVI, in no cluster" : "Candidates" }
      : { ...points(frame, indices, { color: clusterColour(cluster), symbol: shape(cluster) }), name: `Cluster ${cluster}` },
  );
}

function byScore({ frames: [frame], score_range: [cmin, cmax] }) {
  const symbol = frame.cluster.map((cluster) => shape(cluster ?? 0));
  const colorbar = { title: { text: "Score" }, thickness: 12, outlinewidth: 0 };
  return [points(frame, [...frame.x.keys()], { color: frame.score, colorscale: "Viridis", cmin, cmax, colorbar, symbol })];
}
