// The gradient steps of a job that fits: each cluster's objective against the examples so far.

import { chart, draw } from "./charts.js";
import { card, h } from "./dom.js";
import { clusterColour } from "./palette.js";
import { source } from "./source.js";

const SMOOTHED_STEPS = 8;

export function fitCard(id) {
  const plot = chart("The objective of the fit by examples");
  const note = h("p.muted", `How likely the merge finds the texts that it learns, from 0 to 1. Each step has other examples, so a line is the mean of the last ${SMOOTHED_STEPS} steps.`);
  const element = card("The fit", note, plot);
  element.hidden = true;

  async function update(overview) {
    const steps = overview?.examples ? (await source.fit(id)).filter((step) => step.objective != null) : [];
    element.hidden = !steps.length;
    if (element.hidden) return;
    const lines = [...Map.groupBy(steps, (step) => step.cluster)].map(([cluster, own]) => {
      let examples = 0;
      const recent = (at) => own.slice(Math.max(0, at + 1 - SMOOTHED_STEPS), at + 1);
      return {
        name: `Cluster ${cluster}`,
        x: own.map((step) => (examples += step.examples)),
        y: own.map((_, at) => recent(at).reduce((sum, step) => sum + step.objective, 0) / recent(at).length),
        line: { color: clusterColour(cluster) },
        marker: own.length > 40 ? undefined : { color: clusterColour(cluster), size: 6 },
      };
    });
    draw(plot, lines, { x: { title: "Examples", isWhole: true }, y: { title: "Objective" } });
  }

  return { element, update };
}
