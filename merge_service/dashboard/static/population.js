// A generation's candidates in the search's two principal components.

import { chart, draw } from "./charts.js";
import { card, choice, fill, h } from "./dom.js";
import { percent, score } from "./format.js";
import { clusterColour, shape, themed } from "./palette.js";
import { numberSetting, remember, setting } from "./place.js";
import { extent } from "./scales.js";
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
    const side = (index, range) => ({ title: `Component ${index + 1} (${percent(page.explained[index])})`, range: extent(range) });
    const traces = colour() === "score" ? byScore(page) : byCluster(page.frames[0], overview);
    draw(plot, traces, { x: side(0, page.x_range), y: side(1, page.y_range), shading: colour() === "score" ? page.score_range : undefined });
  }

  return { element: h("div", missing, content), update };
}

function points(frame, indices, marker) {
  const pick = (key) => indices.map((index) => frame[key][index]);
  const tips = indices.map((index) => `${frame.score[index] == null ? "failed" : score(frame.score[index])}${frame.cluster[index] == null ? "" : `, cluster ${frame.cluster[index]}`}`);
  return { x: pick("x"), y: pick("y"), tips, marker: { size: 10, outline: themed("muted"), ...marker } };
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

function byScore({ frames: [frame] }) {
  const symbol = frame.cluster.map((cluster) => shape(cluster ?? 0));
  return [points(frame, [...frame.x.keys()], { color: frame.score, symbol })];
}
