// The best and median score of each generation and cluster.

import { chart, draw } from "./charts.js";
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
    const line = (name, y, style) => ({ name, x, y, line: style, marker: x.length > 40 ? undefined : { color: style.color, size: 5 } });
    const last = Math.max(job.planned_generations, x.length);
    const across = { title: "Generation", range: [0.5, last + 0.5], isWhole: true };
    const layout = { x: across, y: { title: "Score" }, tipsByX: true, rules: overview?.optimizer === "schedpol" ? switchRule(generations) : [] };
    const baselines = baselineLines(result?.baselines ?? [], last);

    const best = line("Best", generations.map((each) => each.best), { color: themed("text") });
    const median = line("Median", generations.map((each) => each.median), { color: themed("positive") });
    const estimate = line("Estimate for the delivered merge", generations.map((each) => each.estimate), { color: clusterColour(0), width: 3 });
    const undone = generations.filter((each) => each.undone);
    const marks = { name: "Fit undone", x: undone.map((each) => each.number), y: undone.map((each) => each.estimate), marker: { symbol: "x", size: 11, color: themed("negative") } };
    const ofTheCentre = [estimate, marks].filter((trace) => trace.y.some((value) => value != null));
    draw(charts.all, [...ofTheCentre, best, median, ...baselines], layout);
    await fit.update(overview);

    byCluster.hidden = !clusters.length;
    if (byCluster.hidden) return;
    const own = clusters.map((cluster) => line(`Cluster ${cluster}`, of(cluster, measure()), { color: clusterColour(cluster) }));
    draw(charts.clusters, [...own, ...baselines.map((each) => ({ ...each, isUnlisted: true }))], layout);

    fill(sizesNote, overview?.optimizer === "adapol" && "AdaPol splits each generation between OVI and the clusters, by their recent success.");
    const column = (name, y, colour) => ({ name, x, y, column: colour });
    const unclustered = generations.map((each) => each.unclustered || null);
    const columns = clusters.map((cluster) => column(`Cluster ${cluster}`, of(cluster, "size"), clusterColour(cluster)));
    if (unclustered.some(Boolean)) columns.push(column("OVI, in no cluster", unclustered, themed("neutral")));
    draw(charts.sizes, columns, { x: across, y: { title: "Candidates", fromZero: true, isWhole: true }, tipsByX: true });
  }

  return { element: h("div", missing, content), update };
}

function switchRule(generations) {
  const first = generations.find((each) => each.clusters.length);
  return first?.number > 1 ? [{ x: first.number - 0.5, text: "switch from OVI to clusters" }] : [];
}

/** Baselines with one score share a line, as they would hide each other. */
function baselineLines(baselines, last) {
  const byScore = Map.groupBy(baselines.filter((each) => each.subset_score != null), (each) => each.subset_score);
  const dashes = ["7 4", "2 3", "7 3 2 3", "14 5", "14 3 2 3"];
  return [...byScore].sort(([a], [b]) => b - a).map(([value, alike], index) => ({
    name: alike.map((each) => each.name).join(", "),
    x: [0, last + 1],
    y: [value, value],
    hasNoTip: true,
    line: { color: themed("muted"), width: 1.5, dash: dashes[index % dashes.length] },
  }));
}
