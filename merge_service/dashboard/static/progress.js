// The best and median score of each generation and cluster.

import { axis, chart, draw, plain } from "./charts.js";
import { card, choice, fill, h } from "./dom.js";
import { fitCard } from "./fit.js";
import { clusterColour, themed } from "./palette.js";
import { remember, setting } from "./place.js";
import { source } from "./source.js";
import { nothingYet } from "./waiting.js";

export function progressView(id, refresh) {
  const charts = {
    all: chart("Best and median score by generation"),
    clusters: chart("Each cluster's score by generation"),
    sizes: chart("Candidates in each cluster by generation"),
  };
  charts.sizes.classList.add("low");
  const measure = () => (setting("clusters") === "median" ? "median" : "best");
  const picker = choice("Show", [["best", "Best"], ["median", "Median"]], measure(), (value) => (remember({ clusters: value }), refresh()));
  const sizesNote = h("p.muted");
  const byCluster = h("div.stack", card(null, h("div.heading", h("h2", "By cluster"), picker), charts.clusters), card("Where the candidates are", sizesNote, charts.sizes));
  const fit = fitCard(id);
  const content = h("div.stack", card("Score on the subset", charts.all), byCluster, fit.element);
  const missing = h("div");

  async function update({ job, overview, result }) {
    const generations = await source.generations(id);
    content.hidden = !generations.length;
    fill(missing, content.hidden && nothingYet(job, "generations", "after the first generation"));
    if (content.hidden) return;
    const x = generations.map((each) => each.number);
    const clusters = [...new Set(generations.flatMap((each) => each.clusters.map((own) => own.cluster)))].sort((a, b) => a - b);
    const of = (cluster, key) => generations.map((each) => each.clusters.find((own) => own.cluster === cluster)?.[key] ?? null);
    const line = (name, y, style) => ({ name, x, y, mode: x.length > 40 ? "lines" : "lines+markers", line: { width: 2, ...style }, marker: { size: 5 } });
    const last = Math.max(job.planned_generations, x.length);
    const xaxis = () => axis("Generation", { range: [0.5, last + 0.5], dtick: last < 12 ? 1 : undefined });
    const marked = overview?.optimizer === "schedpol" ? switchMark(generations) : {};
    const layout = () => ({ xaxis: xaxis(), yaxis: axis("Score", { hoverformat: ".3f" }), hovermode: "x unified", showlegend: true, ...structuredClone(marked) });
    const baselines = () => baselineLines(result?.baselines ?? [], last);

    const best = line("Best", generations.map((each) => each.best), { color: themed("text") });
    const median = line("Median", generations.map((each) => each.median), { color: themed("positive") });
    const estimate = line("Estimate for the delivered merge", generations.map((each) => each.estimate), { color: clusterColour(0), width: 3 });
    const undone = generations.filter((each) => each.undone);
    const marks = { name: "Fit undone", x: undone.map((each) => each.number), y: undone.map((each) => each.estimate), mode: "markers", marker: { symbol: "x", size: 11, color: themed("negative") } };
    const ofTheCentre = [estimate, marks].filter((trace) => trace.y.some((value) => value != null));
    await draw(charts.all, [...ofTheCentre, best, median, ...baselines()], layout());
    await fit.update(overview);

    byCluster.hidden = !clusters.length;
    if (byCluster.hidden) return;
    const own = clusters.map((cluster) => line(`Cluster ${cluster}`, of(cluster, measure()), { color: clusterColour(cluster) }));
    await draw(charts.clusters, [...own, ...baselines().map((each) => ({ ...each, showlegend: false }))], layout());

    fill(sizesNote, overview?.optimizer === "adapol" && "AdaPol splits each generation between OVI and the clusters, by their recent success.");
    // Thousands of bars are slow to draw, and too thin to be told from an area.
    const column = (name, y, color) =>
      x.length > 100
        ? { name, x, y: y.map(Number), stackgroup: "all", mode: "none", fillcolor: color, line: { shape: "hvh" } }
        : { type: "bar", name, x, y, marker: { color } };
    const unclustered = generations.map((each) => each.unclustered || null);
    const columns = clusters.map((cluster) => column(`Cluster ${cluster}`, of(cluster, "size"), clusterColour(cluster)));
    if (unclustered.some(Boolean)) columns.push(column("OVI, in no cluster", unclustered, themed("neutral")));
    const stacked = { barmode: "stack", bargap: 0.15, hovermode: "x unified", legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" } };
    await draw(charts.sizes, columns, { ...stacked, xaxis: xaxis(), yaxis: axis("Candidates") });
  }

  return { element: h("div", missing, content), update };
}

function switchMark(generations) {
  const first = generations.find((each) => each.clusters.length);
  if (!first || first.number === 1) return {};
  const x = first.number - 0.5;
  const [color, place] = [themed("muted"), { x, yref: "paper", y: 1, yanchor: "top", showarrow: false }];
  return {
    shapes: [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color, width: 1, dash: "dash" } }],
    annotations: [{ ...place, text: "switch from OVI to clusters ", xanchor: "right", font: { color, size: 12 } }],
  };
}

/** Baselines with one score share a line, as they would hide each other. */
function baselineLines(baselines, last) {
  const byScore = Map.groupBy(baselines.filter((each) => each.subset_score != null), (each) => each.subset_score);
  const dashes = ["dash", "dot", "dashdot", "longdash", "longdashdot"];
  return [...byScore].sort(([a], [b]) => b - a).map(([value, alike], index) => ({
    name: plain(alike.map((each) => each.name).join(", ")),
    x: [0, last + 1],
    y: [value, value],
    mode: "lines",
    hoverinfo: "skip",
    line: { color: themed("muted"), width: 1.5, dash: dashes[index % dashes.length] },
  }));
}
