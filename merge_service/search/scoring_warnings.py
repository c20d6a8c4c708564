"""Warn when the answers of the baselines suggest that a task is not scored as it was meant."""

from collections.abc import Mapping

from merge_service.check.checked_job import CheckedJob
from merge_service.formatting import format_score
from merge_service.search.score_cache import Scoring
from workers.plan import Outcome, Split, Weights, Work

_FAR_HIGHER = 0.1  # of a share, or of the score itself on a larger scale
_MANY = 0.25


def warn_of_scoring(job: CheckedJob, scoring: Scoring, merges: Mapping[str, Weights]) -> None:
    """Look at what is stored of these merges, on the subset and on the test."""
    splits: dict[str, Split] = {"train": "subset", "test": "test"}
    for section, split in splits.items():
        outcomes = {name: scoring.final(Work(weights, split)) for name, weights in merges.items()}
        _warn_of_filters(job, scoring, section, outcomes)
        name, worst = max(outcomes.items(), key=lambda pair: pair[1].endless_thoughts)
        if worst.endless_thoughts > _MANY * len(worst.question_scores):
            start = f"{section}.tasks: many thoughts do not end"
            scoring.warn(
                f"{start}, and so count as wrong: {worst.endless_thoughts:,} in the "
                f"{len(worst.question_scores):,} answers of {name}. Raise max_new_tokens, or set "
                "`thinking: false`.",
                start,
            )


def _warn_of_filters(
    job: CheckedJob, scoring: Scoring, section: str, outcomes: Mapping[str, Outcome]
) -> None:
    tried = [(name, each) for name, outcome in outcomes.items() for each in outcome.other_filters]
    # The largest gap comes last, and replaces a task's earlier warnings.
    tried.sort(key=lambda pair: pair[1].score - pair[1].own_score)
    tasks = [each for each in job.scoring if each.section == section]
    for name, (task, other, score, own) in tried:
        if score - own >= _FAR_HIGHER * max(1, abs(score)):
            start = f"{section}.tasks[{task}].filter: "
            scoring.warn(
                f"{start}{name} scores {format_score(own)} on {tasks[task].task} with "
                f"{tasks[task].filter}, which the job uses, and {format_score(score)} with "
                f"{other}. If right answers are missed, start a new job with `filter: {other}`.",
                start,
            )
