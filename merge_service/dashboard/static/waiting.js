// What a view says when the job has nothing for it.

import { empty } from "./dom.js";
import { isUnfinished } from "./status.js";

export function nothingYet(job, what, when) {
  if (isUnfinished(job)) return empty(`No ${what} yet`, `This fills in by itself ${when}.`);
  return empty(`No ${what}`, "The job stopped before it got so far. Resume it to go on.");
}
