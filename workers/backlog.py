"""The work that waits for a worker, and what becomes of work that went wrong."""

import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path

from workers.errors import Stopped
from workers.plan import Outcome, Work

# How often a candidate may fail by itself, and go down with its worker, before it counts as failed.
MOST_FAILURES = 2
MOST_LOSSES = 4


@dataclass(eq=False)
class Ticket:
    work: Work
    export_to: Path | None = None
    future: Future[Outcome] = field(default_factory=Future)
    failures: int = 0
    losses: int = 0

    @property
    def goes_alone(self) -> bool:
        """A candidate that may be what kills its workers must not take others with it."""
        return self.export_to is not None or self.losses >= 2


class Backlog:
    """Any thread may call it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: deque[Ticket] = deque()
        self._open: set[Ticket] = set()
        self._ending: Exception | None = None

    def add(self, tickets: Sequence[Ticket]) -> None:
        with self._changed:
            if self._ending:
                raise self._ending
            self._open.update(tickets)
            self._waiting.extend(tickets)
            self._changed.notify_all()

    def take(self, most: int) -> list[Ticket]:
        """Wait for work, and take a round of it. Raises Stopped once the backlog has ended."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ending)
            if self._ending:
                raise Stopped
            round = [self._waiting.popleft()]
            while len(round) < most and self._waiting:
                if round[0].goes_alone or self._waiting[0].goes_alone:
                    break
                round.append(self._waiting.popleft())
            return round

    def report(self, ticket: Ticket, outcome: Outcome) -> None:
        ticket.failures += outcome.error is not None
        self._settle(ticket, outcome, again=bool(outcome.error) and ticket.failures < MOST_FAILURES)

    def report_loss(self, ticket: Ticket, cause: str) -> None:
        ticket.losses += 1
        outcome = Outcome(error=f"its worker was lost {ticket.losses} times: {cause}")
        self._settle(ticket, outcome, again=ticket.losses < MOST_LOSSES)

    def end(self, reason: Exception) -> None:
        """Make all open tickets, and later calls to `add`, raise the first reason given."""
        with self._changed:
            self._ending = self._ending or reason
            for ticket in self._open:
                ticket.future.set_exception(self._ending)
            self._open.clear()
            self._changed.notify_all()

    def _settle(self, ticket: Ticket, outcome: Outcome, again: bool) -> None:
        with self._changed:
            if ticket not in self._open:
                return
            if again:
                self._waiting.appendleft(ticket)
                self._changed.notify_all()
            else:
                self._open.remove(ticket)
                ticket.future.set_result(outcome)
