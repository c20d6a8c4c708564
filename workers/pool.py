"""A job's workers, which pull their work from one queue."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import dataclass, field
from pathlib import Path

from workers.errors import JobFailed, Stopped
from workers.gang import Gang
from workers.plan import Outcome, Weights, Work, WorkerPlan


@dataclass(eq=False)
class _Ticket:
    work: Work
    export_to: Path | None = None
    future: Future[Outcome] = field(default_factory=Future)


class Pool:
    """Each worker is driven by a thread of its own."""

    def __init__(self, plan: WorkerPlan, count: int) -> None:
        self._plan = plan
        self._changed = threading.Condition()
        self._queue: deque[_Ticket] = deque()
        self._open: set[_Ticket] = set()
        self._stop = threading.Event()
        self._ending: Exception | None = None
        self._threads = [threading.Thread(target=self._drive, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def score(self, works: Sequence[Work]) -> Iterator[tuple[int, Outcome]]:
        """Each work's index and outcome, as they arrive."""
        tickets = self._enqueue([_Ticket(work) for work in works])
        indices = {ticket.future: index for index, ticket in enumerate(tickets)}
        for future in as_completed(indices):
            yield indices[future], future.result()

    def export(self, weights: Weights, folder: Path) -> None:
        """Save the merge as a model in `folder`, which must exist."""
        self._enqueue([_Ticket(Work(weights, "subset"), folder)])[0].future.result()

    def stop(self, reason: Exception | None = None) -> None:
        """Make every call, present and future, raise `reason`. Any thread may call this."""
        with self._changed:
            self._ending = self._ending or reason or Stopped()
            self._stop.set()
            for ticket in self._open:
                ticket.future.set_exception(self._ending)
            self._open.clear()
            self._changed.notify_all()

    def close(self) -> None:
        """Stop, and wait until the workers' resources are given back."""
        self.stop()
        for thread in self._threads:
            thread.join()

    def _enqueue(self, tickets: list[_Ticket]) -> list[_Ticket]:
        with self._changed:
            if self._ending:
                raise self._ending
            self._open.update(tickets)
            self._queue.extend(tickets)
            self._changed.notify_all()
        return tickets

    def _drive(self) -> None:
        gang = Gang(self._plan, self._stop)
        try:
            gang.await_resources()
            gang.load()
            while True:
                self._serve(gang, self._take())
        except Stopped:
            pass
        except Exception as error:
            self.stop(JobFailed(f"A worker failed: {error}"))
        finally:
            gang.release()

    def _take(self) -> list[_Ticket]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._ending)
            if self._ending:
                raise Stopped
            return [self._queue.popleft() for _ in range(min(self._plan.ranks, len(self._queue)))]

    def _serve(self, gang: Gang, tickets: list[_Ticket]) -> None:
        if folder := tickets[0].export_to:
            gang.export(tickets[0].work.weights, folder)
            outcomes = [Outcome()]
        else:
            outcomes = gang.score([ticket.work for ticket in tickets])
        with self._changed:
            for ticket, outcome in zip(tickets, outcomes, strict=True):
                if ticket in self._open:
                    self._open.remove(ticket)
                    ticket.future.set_result(outcome)
