"""The ways to choose a merge of the experts. None of them sees a test question."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from in_process import OneRank, search_here
from tasks import MAX_NEW_TOKENS, PROMPT, TASKS

import merge_service
from merge_service.check.checked_job import CheckedJob
from merge_service.check.job import check_job
from merge_service.spec import parse_job
from workers.plan import Outcome, Weights, Work

ANSWERS = 2000
SCALES = (0.3, 0.5, 0.7, 0.85, 1.0, 1.25, 1.5)
_GROUPS = 10  # the embeddings, eight runs of layers, and the final norm


class Bench:
    """The experts' folder, and a rank in this process that scores merges of them."""

    def __init__(self, folder: Path, seed: int, threads: int) -> None:
        self.folder = folder
        self._seed = seed
        self._threads = threads
        self._rank: OneRank | None = None

    def tasks(self, part: str) -> list[dict]:
        rules = {"prompt": PROMPT, "scorer": "exact", "stop": ["\n"]}
        return [
            {"dataset": str(self.folder / part / f"{task}.jsonl"), "max_new_tokens": most, **rules}
            for task, most in MAX_NEW_TOKENS.items()
        ]

    def job(self, **sections: dict) -> dict:
        finetunes = [str(self.folder / task) for task in TASKS]
        return {
            "seed": self._seed,
            "models": {"base": str(self.folder / "base"), "finetunes": finetunes},
            "train": {"tasks": self.tasks("search")},
        } | sections

    def checked(self, **sections: dict) -> tuple[CheckedJob, OneRank]:
        """Check a job, and have the rank take it on."""
        job = check_job(parse_job(self.job(**sections)))
        self._rank = self._rank.assign(job) if self._rank else OneRank(job, self._threads)
        return job, self._rank

    def test(self, weights: Weights, merge: dict) -> Outcome:
        _, rank = self.checked(merge=merge, test={"tasks": self.tasks("test")})
        return rank.outcome(Work(weights, "test"))


def fixed(per_expert: list[float], bench: Bench) -> dict:
    return {"weights": [[weight] * _GROUPS for weight in per_expert]}


def best_scale(method: str, bench: Bench) -> dict:
    """One weight for all experts and layers: the best of `SCALES` on the search's questions."""
    merge = {"method": method}
    merges = [fixed([scale] * len(TASKS), bench)["weights"] for scale in SCALES]
    train = {"tasks": bench.tasks("search"), "subset": ANSWERS // len(SCALES)}
    _, rank = bench.checked(merge=merge, train=train)
    outcomes = [rank.outcome(Work(weights, "subset")) for weights in merges]
    scores = [outcome.score for outcome in outcomes]
    return {
        "weights": merges[scores.index(max(scores))],
        "merge": merge,
        "answers": sum(len(outcome.question_scores) for outcome in outcomes),
        "by_scale": dict(zip(SCALES, scores, strict=True)),
    }


def searched(bench: Bench, answers: int = ANSWERS, **sections: dict) -> dict:
    """The merge that the service's search selects. Its baselines are not scored again."""
    choice, spent = search_here(*bench.checked(budget={"answers": answers}, **sections))
    return {"weights": choice.selected.weights, "answers": spent}


def served(bench: Bench) -> dict:
    """`auto` as a user runs it, through the coordinator and Ray, with its search's seconds."""
    job = bench.job(optimizer={"name": "auto"}, budget={"answers": ANSWERS})
    result = merge_service.optimize(job, bench.folder / "auto")
    seconds = result.seconds.candidates + result.seconds.examples
    return {
        "weights": result.selected.weights,
        "answers": result.answers_generated,
        "seconds": seconds,
    }


def schedpol(bench: Bench) -> dict:
    """Its final choice scores ten merges on all its questions, so it can afford only 48."""
    (bench.folder / "few").mkdir(exist_ok=True)
    for task in TASKS:
        rows = (bench.folder / "search" / f"{task}.jsonl").read_text().splitlines(keepends=True)
        (bench.folder / "few" / f"{task}.jsonl").write_text("".join(rows[:16]))
    optimizer = {"name": "schedpol", "population": 9, "clusters": 2}
    train = {"tasks": bench.tasks("few"), "subset": 24}
    return searched(bench, optimizer=optimizer, train=train)


_UNFITTED = {"name": "auto", "fit": "none"}
CONTENDERS: dict[str, Callable[[Bench], dict]] = {
    **{task: partial(fixed, [float(task == other) for other in TASKS]) for task in TASKS},
    "uniform": partial(fixed, [1 / len(TASKS)] * len(TASKS)),
    "scale-ties": partial(best_scale, "ties"),
    "scale-task-arithmetic": partial(best_scale, "task_arithmetic"),
    "schedpol": schedpol,
    "unfitted": partial(searched, optimizer=_UNFITTED),
    "unfitted-8000": partial(searched, answers=8000, optimizer=_UNFITTED),
    "auto": served,
}
