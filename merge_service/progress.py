"""How far a running job has come, counted in answers."""

import time


class Progress:
    def __init__(self, total: int) -> None:
        self.stage = "starting the workers"
        self.waiting_for: str | None = None
        self._total, self._done = total, 0
        # The rate leaves out loading, and all that a resumed job took from the store.
        self._first_at: float | None = None
        self._timed = 0

    def skip(self, answers: int) -> None:
        self._done += answers

    def advance(self, answers: int) -> None:
        self._done += answers
        if self._first_at is None:
            self._first_at = time.monotonic()
        else:
            self._timed += answers

    @property
    def fraction(self) -> float:
        return min(1.0, self._done / self._total)

    @property
    def seconds_left(self) -> float | None:
        if self._first_at is None or not self._timed:
            return None
        return max(0, self._total - self._done) * (time.monotonic() - self._first_at) / self._timed
