"""How a stored job goes on: with which settings, and how far."""

import math
from dataclasses import replace

from merge_service import limits
from merge_service.budget import affordable_generations
from merge_service.changes import earlier_commits, first_change
from merge_service.check import Site, check_job
from merge_service.checked import CheckedJob
from merge_service.optima import offers_scored
from merge_service.refusals import Conflict
from merge_service.spec import Budget, Job, Resumption, Test, parse_job
from merge_service.store import Store
from merge_service.store.jobs import StoredJob
from workers.errors import InputError


def check_again(stored: StoredJob, spec: Job, site: Site) -> CheckedJob:
    """Check `spec`, and that the stored scores hold for it."""
    site = replace(site, access=None) if stored.from_run else site
    job = check_job(spec, site, commits=earlier_commits(stored, spec))
    if change := first_change(stored, job):
        raise Conflict(f"The job cannot go on from its stored scores: {change}.")
    if stored.overview and stored.evaluations:
        return replace(job, chosen_by=stored.overview.chosen_by)
    return job


def check_sources_again(stored: StoredJob, site: Site) -> CheckedJob:
    """The job without its tasks, which merging does not need, and which may be gone by now."""
    if stored.overview is None:
        return check_again(stored, stored.spec, site)
    emptied = {"train": stored.spec.train.model_copy(update={"tasks": []}), "test": Test()}
    spec = stored.spec.model_copy(update={**emptied, "budget": Budget()})
    fingerprints = {k: each for k, each in stored.fingerprints.items() if k.startswith("models.")}
    return check_again(replace(stored, spec=spec, fingerprints=fingerprints), spec, site)


def amended(stored: StoredJob, how: Resumption, has_succeeded: bool) -> Job:
    data = stored.spec.model_dump()
    if has_succeeded and how.add_generations:
        # It may have ended before its plan did.
        data["optimizer"]["generations"] = stored.evaluations // stored.spec.optimizer.population
    data["optimizer"]["generations"] += how.add_generations
    if stored.spec.is_auto:  # it plans all that there can be, and its budget ends it
        data["optimizer"]["generations"] = min(data["optimizer"]["generations"], limits.GENERATIONS)
    for name, section in (("budget", how.budget), ("workers", how.workers)):
        data[name] |= section.model_dump(exclude_unset=True) if section else {}
    return parse_job(data)


def continued(job: CheckedJob, stored: StoredJob, store: Store, finish: bool = False) -> CheckedJob:
    """The job with the generations that it is to end at. A begun one is always finished."""
    is_endless = job.spec.is_auto and job.spec.optimizer.generations == limits.GENERATIONS
    if is_endless and job.spec.budget == Budget() and not finish:
        raise InputError("budget: nothing else ends this search by auto, so it needs one.")
    begun = max(1, math.ceil(stored.evaluations / job.spec.optimizer.population))
    spent = offers_scored(job, store.scores.finalists(stored.id, "train")) * job.sizes["train"]
    affordable = affordable_generations(job, begun, spent)
    limit, before = job.spec.budget.answers, stored.spec.budget.answers
    needed = replace(job, generations=begun).answers + spent
    # The budget that the generations began under is known to cover them.
    if limit and limit < min(needed, before or needed):
        raise InputError(f"budget.answers: what has been begun already takes up to {needed:,}.")
    hours = job.spec.budget.hours
    is_over = finish or (hours is not None and stored.search_seconds >= hours * 3600)
    return replace(job, generations=begun if is_over else affordable)
