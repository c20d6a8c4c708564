"""One search of the benchmark. Its curve is kept, so that the benchmark can go on where it was."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from families import TRAIN
from fixed import GENERATIONS, POPULATION, choose, search_fixed
from lab import Lab

from merge_service.job.objectives import offer_count
from merge_service.search.history import Member
from merge_service.search.loop import Search
from merge_service.spec import Job, parse_job
from merge_service.strategies.auto import Auto, Tuning
from workers.evaluation.subsets import dealt
from workers.plan import Outcome

Section = dict[str, Any]
STARTS = {"near zero": (-0.1, 0.1), "0.5 to 0.8": (0.5, 0.8)}
FULL = "cma_es, all questions"
FIXED = ["schedpol", "adapol", "ovi", "ccbo", "cma_es", "random", FULL]

CLUSTERS = 4
GOAL = POPULATION * GENERATIONS * TRAIN // 100
BUDGETS = [2000, GOAL, 32_000, 128_000]
WITHOUT = {
    "auto, without new questions": {"rotates": False},
    "auto, without reliability": {"gauges": False, "sharpness": 6},  # as if wholly reliable
    "auto, without coarse noise": {"coarse": (0, 0)},
    "auto, without re-seeding": {"reseeds": False},
}

lab_of = cache(Lab)


def job_for(lab: Lab, seed: int, optimizer: Section, train: Section, **budget: int) -> Job:
    models = {"base": "base", "finetunes": list(lab.family.sources)[1:]}
    train = train | {"tasks": [{"dataset": "train.jsonl"}]}
    sections = {"models": models, "optimizer": optimizer, "train": train, "budget": budget}
    return parse_job({"seed": seed, **sections})


def search_auto(
    lab: Lab, job: Job, rotates: bool = True, gauges: bool = True, **changes: Any
) -> tuple[int, float]:
    """Answers and test score."""
    population, subset = job.optimizer.population, job.train.subset
    offers = 0 if Auto.chooser(job, CLUSTERS, TRAIN) == "search" else offer_count(job, CLUSTERS)
    generations = (job.budget.answers - offers * TRAIN) // (population * subset)
    auto, members = Auto(job, lab.shape[1], generations, Tuning(**changes)), []
    deck = np.random.default_rng(job.seed).permutation(TRAIN)
    for generation in range(generations):
        asked = auto.ask()
        right = lab.right(asked, lab.family.train[dealt(deck, subset, generation * rotates)])
        if gauges:
            auto.reliability.learn(right)
        auto.tell(asked, scores := right.mean(axis=1).tolist())
        members += map(Member, asked, map(Outcome, scores), [None] * population)
    if offers:
        choosing, score = choose(lab, job, Search(members, auto.centres()))
    else:
        choosing, score = 0, lab.right(auto.centres()[:1], lab.family.test).mean()
    return len(members) * subset + choosing, score


def curve_of(folder: Path, family: str, method: str, start: str, seed: int) -> np.ndarray:
    """[point, answers and test score]"""
    path = folder / "curves" / f"{family} {method} {start} {seed}.json"
    if not path.exists():
        torch.set_num_threads(1)
        lab, name = lab_of(family, folder), method.partition(",")[0]
        optimizer = {"name": name} | ({} if name == "random" else {"init_range": STARTS[start]})
        if name == "auto":
            budgets = BUDGETS if method == name else [GOAL]
            jobs = [job_for(lab, seed, optimizer, {}, answers=each) for each in budgets]
            curve = [search_auto(lab, job, **WITHOUT.get(method, {})) for job in jobs]
        else:
            optimizer |= {"population": POPULATION, "generations": GENERATIONS}
            train = {"subset": TRAIN if method == FULL else 64}
            curve = search_fixed(lab, job_for(lab, seed, optimizer, train))
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(curve))
    return np.array(json.loads(path.read_text()))
