import numpy as np
import pytest

from merge_service.history import Member
from merge_service.optima import make_offers
from merge_service.optimizer import Optimizer
from merge_service.search import Search
from merge_service.space import finetune_names
from merge_service.spec import parse_job
from optimizers import ALGORITHMS
from optimizers.clusters import NO_CLUSTER


def make(generations=12, seed=0, **settings):
    job = {
        "seed": seed,
        "models": {"base": "a", "finetunes": ["b", "c"]},
        "train": {"tasks": [{"task": "t"}]},
        "optimizer": {"population": 24, **settings},
    }
    return Optimizer(parse_job(job), groups=3, generations=generations)


def closeness(candidates):
    return (-np.square(np.array(candidates) - 1.8).sum(axis=(1, 2))).tolist()


@pytest.mark.parametrize("name", ALGORITHMS)
def test_higher_scores_are_sought_within_the_weight_range(name):
    optimizer, means = make(name=name), []
    for _ in range(30):
        candidates = optimizer.ask()
        assert np.shape(candidates) == (24, 2, 3)
        assert -0.2 <= np.min(candidates) <= np.max(candidates) <= 2.0
        optimizer.tell(candidates, closeness(candidates))
        means.append(np.mean(closeness(candidates)))
    assert means[-1] > means[0] + 3
    assert len(optimizer.centres()) == (1 if name == "ovi" else 4)


def test_schedpol_splits_after_two_thirds_and_has_one_centre_until_then():
    optimizer, clustered, centres = make(generations=6), [], []
    for _ in range(6):
        candidates = optimizer.ask()
        clustered.append(NO_CLUSTER not in optimizer.tell(candidates, closeness(candidates)))
        centres.append(len(optimizer.centres()))
    assert (clustered, centres) == ([False] * 4 + [True] * 2, [1] * 4 + [4] * 2)


def test_a_failed_candidate_counts_as_the_worst():
    following = []
    for last in (None, 0.0, 1.0):
        optimizer = make(name="ovi")
        optimizer.tell(optimizer.ask(), [*range(23), last])
        following.append(optimizer.ask())
    assert following[0] == following[1] != following[2]


def test_the_seed_decides_the_start():
    first, again, other = (make(seed=seed).ask() for seed in (0, 0, 2**32 - 1))
    assert first == again != other
    assert 0.5 <= np.min(first) < np.max(first) <= 0.8


def test_a_cluster_offers_its_centre_and_its_best_member():
    members = [
        Member([[0.1]], 0.2, 0),
        Member([[0.9]], 0.4, 0),
        Member([[0.0]], None, 0),
        Member([[1.1]], 0.3, 1),
        Member([[1.2]], 0.9, None),
    ]
    offers = make_offers(Search(members, centres=[[[0.0]], [[1.0]], [[2.0]]]), seed=0)
    assert [(offer.cluster, offer.origin, offer.weights[0][0]) for offer in offers] == [
        (0, "centre", 0.0),
        (0, "member", 0.9),
        (1, "centre", 1.0),
        (1, "member", 1.2),
        (2, "centre", 2.0),
    ]


def test_baselines_have_distinct_names():
    names = finetune_names(["/a/final", "/b/final", "/c/base", "owner/name"])
    assert names == ["final [0]", "final [1]", "base [2]", "owner/name"]
