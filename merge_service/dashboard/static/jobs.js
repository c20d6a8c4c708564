// All jobs, and the workers.

import { card, empty, fill, h, table } from "./dom.js";
import { count, duration, moment, score } from "./format.js";
import { pager } from "./pager.js";
import { jobLink, numberSetting } from "./place.js";
import { service } from "./service.js";
import { activity, badge, progressBar, steering, workerSummary } from "./status.js";

const PAGE = 25;
const COLUMNS = ["Job", "State", "Progress", ["Best score", "number"], ["Time left", "number"], "Workers", "Submitted"];

export function jobsPage(refresh) {
  const [outlet, list, crew] = [h("div"), h("div"), h("div")];
  const title = h("div.heading", h("h1", "Jobs"), h("a.button.primary", { href: "#/submit" }, "Submit a job"));

  function row(job, workers) {
    return h(
      "tr",
      h("th", { scope: "row" }, h("a", { href: jobLink(job.id), name: job.id }, job.name), h("div.muted.id", job.id)),
      h("td", badge(job.state)),
      h("td.wide", progressBar(job), h("div.muted.clipped", job.error ?? activity(job))),
      h("td.number", score(job.best_score)),
      h("td.number", duration(job.seconds_left)),
      h("td.nowrap", job.state === "running" ? workerSummary(workers) : "–"),
      h("td.muted.nowrap", moment(job.created_at)),
      h("td.number", steering(job, outlet, refresh)),
    );
  }

  async function update() {
    const offset = numberSetting("offset", 0, 0, 2 ** 31);
    const [page, workers] = await Promise.all([service.jobs(offset, PAGE), service.workers()]);
    if (page.total) {
      const rows = page.jobs.map((job) => row(job, workers));
      const jobs = table("Jobs", [...COLUMNS, h("span.unseen", "Actions")], rows);
      fill(list, card(null, jobs, pager(offset, PAGE, page.total, refresh)));
    } else {
      fill(list, empty("No jobs yet", "Submit a job file here, or with ", h("code", "merge-service submit job.yaml"), "."));
    }
    const waiting = workers.some((worker) => worker.state === "waiting") && h("p.muted", "A waiting worker is a request, which is met if the cluster gets room for it.");
    fill(crew, workers.length > 0 && card("Workers", workerTable(workers), waiting));
  }

  return { element: h("div.stack", title, outlet, list, crew), update };
}

function workerTable(workers) {
  const numbers = ["Ranks", "Scored", "Times lost"].map((title) => [title, "number"]);
  const row = (worker) =>
    h(
      "tr",
      h("th", { scope: "row" }, `Worker ${worker.number}`),
      h("td", badge(worker.state)),
      h("td", worker.host ?? "–"),
      [worker.pids.length, worker.scored, worker.losses].map((value) => h("td.number", count(value))),
      h("td.muted", worker.error ?? "–"),
    );
  return table("Workers", ["Worker", "State", "Host", ...numbers, "Latest error"], workers.map(row));
}
