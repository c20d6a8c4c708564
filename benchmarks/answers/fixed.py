"""The service's search on a fixed subset, and its choice among optima, on a lab's scores."""

import numpy as np
from families import TRAIN
from lab import Lab

from merge_service.search.history import Member
from merge_service.search.loop import Search
from merge_service.search.selection import make_offers
from merge_service.spec import Job
from merge_service.strategies.evosax_adapter import Optimizer
from optimizers.clusters import NO_CLUSTER
from workers.plan import Outcome

POPULATION, GENERATIONS, STOPS = 32, 24, (3, 8, 24)


def search_fixed(lab: Lab, job: Job) -> list[tuple[int, float]]:
    """Answers and test score, had the search ended after each of `STOPS` generations."""
    family, subset = lab.family, job.train.subset
    rows = family.train[np.random.default_rng(job.seed).permutation(TRAIN)[:subset]]
    optimizer, members, curve = Optimizer(job, lab.shape[1], GENERATIONS), [], []
    for generation in range(1, GENERATIONS + 1):
        asked = optimizer.ask()
        scores = lab.right(asked, rows).mean(axis=1).tolist()
        clusters = [None if c == NO_CLUSTER else c for c in optimizer.tell(asked, scores)]
        members += map(Member, asked, map(Outcome, scores), clusters)
        if generation in STOPS:
            search = Search(members, optimizer.centres())
            choosing, score = choose(lab, job, search)
            curve.append((len(members) * subset + choosing, score))
    return curve


def choose(lab: Lab, job: Job, search: Search) -> tuple[int, float]:
    """The answers that the training set's choice takes, and the test score of what it selects."""
    offers = [each.weights for each in make_offers(search, job)]
    selected = offers[lab.right(offers, lab.family.train).mean(axis=1).argmax()]
    return len(offers) * TRAIN, lab.right([selected], lab.family.test).mean()
