"""Which of a task's questions a candidate is asked."""

import numpy as np


def dealt(deck: np.ndarray, count: int, turn: int) -> np.ndarray:
    """The next `count` of a shuffled deck, which starts over when it runs out."""
    return deck.take(np.arange(turn * count, (turn + 1) * count), mode="wrap")
