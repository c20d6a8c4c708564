"""How much of the difference between candidates would show again on other questions."""

from collections.abc import Sequence

import numpy as np

_MEMORY = 0.7  # what is kept of the earlier generations, with each new one
_LEAST, _UNKNOWN = 0.1, 0.5


class Reliability:
    """Cronbach's alpha, over the last few generations."""

    def __init__(self) -> None:
        self._chance = self._whole = 0.0  # variances of a candidate's mean

    @property
    def share(self) -> float:
        return max(_LEAST, 1 - self._chance / self._whole) if self._whole else _UNKNOWN

    def learn(self, question_scores: Sequence[Sequence[float | None]]) -> None:
        """Take in each candidate's scores by question. Missing scores are passed over."""
        scores = np.array([row for row in question_scores if len(row)], float, ndmin=2)
        scores = scores[:, np.isfinite(scores).all(axis=0)]
        candidates, questions = scores.shape
        if min(candidates, questions) < 2 or not np.ptp(scores.mean(axis=1)):
            return
        leads = scores - scores.mean(axis=0)
        chance = leads.var(axis=1, ddof=1).sum() / (candidates - 1) / questions
        self._chance = _MEMORY * self._chance + chance
        self._whole = _MEMORY * self._whole + leads.mean(axis=1).var(ddof=1)
