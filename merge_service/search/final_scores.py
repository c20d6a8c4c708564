"""Score the chosen merges beside the baselines, and make the job's result."""

from collections.abc import Sequence
from typing import Any

from merge_service.check.checked_job import CheckedJob
from merge_service.job.objectives import training_tasks
from merge_service.job.space import parted
from merge_service.results import Baseline, Optimum, Result
from merge_service.search.best_so_far import scores_of
from merge_service.search.loop import Search
from merge_service.search.score_cache import Scoring
from merge_service.search.selection import Choice, offers_scored
from workers.plan import Split, Weights, Work


def score_choice(job: CheckedJob, search: Search, choice: Choice, scoring: Scoring) -> Result:
    """Score the optima and the baselines on every split. These scores choose nothing."""
    spec, baselines = job.spec, job.baselines
    kept, front = choice.optima, choice.front
    scoring.progress.stage = "testing optima and baselines"
    reports = _report(scoring, [offer.weights for offer in kept + front], list(baselines.values()))
    optima = [
        Optimum(
            **vars(offer) | parted(spec, offer.weights), selected=offer is choice.selected, **report
        )
        for offer, report in zip(kept + front, reports, strict=False)
    ]
    evaluations = len(search.members)
    choosing = offers_scored(job, scoring.finalists()) * job.sizes["train"]
    return Result(
        name=job.spec.name,
        finetunes=job.finetunes,
        groups=list(job.layout.groups),
        optima=optima[: len(kept)],
        baselines=[
            Baseline(name=name, **report)
            for name, report in zip(baselines, reports[len(optima) :], strict=True)
        ],
        generations=evaluations // job.spec.optimizer.population,
        evaluations=evaluations,
        failed_evaluations=sum(member.score is None for member in search.members),
        answers_generated=evaluations * job.sizes["subset"] + choosing,
        chosen_by=job.chosen_by,
        tasks=training_tasks(spec),
        front=optima[len(kept) :],
    )


def _report(
    scoring: Scoring, chosen: Sequence[Weights], baselines: Sequence[Weights]
) -> list[dict[str, Any]]:
    merges = [*chosen, *baselines]
    splits: tuple[Split, ...] = ("test", "subset", "train")
    works = [Work(weights, split) for split in splits for weights in merges]
    # The choice has scored the optima on the training set, and progress has counted that.
    scoring.finish([w for w in works if w.split != "train" or w.weights not in chosen])
    return [scores_of(*(scoring.final(Work(w, s)) for s in splits)) for w in merges]
