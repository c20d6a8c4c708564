"""95% intervals for a score, over the choice of questions."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

Interval = tuple[float, float]

_Z = NormalDist().inv_cdf(0.975)
_RESAMPLES = 1000


def wilson(correct: float, total: int) -> Interval:
    """Return Wilson's interval for right-or-wrong questions. It has a width at 0% and 100% too."""
    centre = (correct + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(correct * (total - correct) / total + _Z**2 / 4) / (total + _Z**2)
    return 0.0 if correct == 0 else centre - half, 1.0 if correct == total else centre + half


def bootstrap(values: Sequence[Any], aggregate: Callable[[list[Any]], float]) -> Interval:
    """Return the interval of any other metric, from its percentiles over resampled questions."""
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(values), size=len(values)) for _ in range(_RESAMPLES))
    low, high = np.percentile([aggregate([values[i] for i in draw]) for draw in draws], [2.5, 97.5])
    return float(low), float(high)


def combine(
    scores: Sequence[float], intervals: Sequence[Interval], shares: Sequence[float]
) -> Interval:
    """Return the interval of a weighted mean of independent scores, by the MOVER method."""
    score = np.dot(shares, scores)
    margins = np.array(shares)[:, None] * (np.array(intervals) - np.array(scores)[:, None])
    below, above = np.linalg.norm(margins, axis=0)
    return float(score - below), float(score + above)
