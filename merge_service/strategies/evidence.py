"""Whether one merge is really better than another, when both had the same few questions."""

import math
from dataclasses import dataclass

import numpy as np

from workers.plan import Outcome


@dataclass
class Lead:
    """Adds up how far one merge scores above another, and how much of that chance could explain."""

    total: float = 0
    variance: float = 0

    def add(self, first: Outcome, second: Outcome, shares: np.ndarray | None = None) -> None:
        """Count a comparison on the same questions. `shares` weighs the tasks in another way."""
        if first.score is None or second.score is None:
            return
        scores = np.array([first.question_scores, second.question_scores], float)
        differences = np.nan_to_num(scores[0] - scores[1])
        lead = first.score - second.score
        if shares is not None:
            lead = float(np.subtract(first.task_scores, second.task_scores) @ shares)
        self.total += lead * len(differences)
        self.variance += float(np.square(differences).sum())

    @property
    def errors(self) -> float:
        """The lead in standard errors. For right-or-wrong questions, this is McNemar's z."""
        return self.total / math.sqrt(self.variance) if self.variance else 0.0
