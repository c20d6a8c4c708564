"""Which lines between optima are scored, to tell whether they are separate peaks."""

import itertools
from collections.abc import Sequence

LINE_PLACES = (0.25, 0.5, 0.75)
_QUESTIONS = 128
_MOST_FOR_ALL_PAIRS = 4


def line_ends(clusters: Sequence[int], selected: int) -> list[tuple[int, int]]:
    """Pair a few optima in every way, and many only with the selected one."""
    is_few = len(clusters) <= _MOST_FOR_ALL_PAIRS
    return [pair for pair in itertools.combinations(clusters, 2) if is_few or selected in pair]


def line_turns(subset: int, train_questions: int) -> int:
    """Return how many draws of the subset each point of a line is scored on."""
    return max(1, min(_QUESTIONS, train_questions) // max(1, subset))


def line_answers(clusters: int, subset: int, train_questions: int) -> int:
    """Return the most answers that the lines between so many optima take."""
    most = max(len(line_ends(range(count), 0)) for count in range(1, clusters + 1))
    merges = most * len(LINE_PLACES) + clusters if most else 0
    return merges * subset * line_turns(subset, train_questions)
