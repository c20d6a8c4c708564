"""The thread that works through the queue. The store is the queue, so nothing is forgotten."""

import contextlib
import logging
import sqlite3
import threading
import time
from dataclasses import replace

from merge_service import exports, history
from merge_service.check import Site
from merge_service.checked import CheckedJob
from merge_service.crew import Crew
from merge_service.home import Home
from merge_service.insights import landscape
from merge_service.optima import conclude
from merge_service.outputs import write_outputs
from merge_service.progress import Turn
from merge_service.refusals import is_write_failure
from merge_service.results import Result, State
from merge_service.resuming import check_again
from merge_service.scoring import Scoring
from merge_service.search import search
from merge_service.store.followups import Followup
from merge_service.surveying import score_landscape
from merge_service.wording import MISSES_A_FLOOR, floor_note
from workers.errors import InputError, JobFailed, Stopped, describe
from workers.plan import Work

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 2
_FOLLOWUPS = {exports.KIND: exports.make_export, landscape.KIND: score_landscape}


class _GaveWay(Exception):
    """The job goes on from its stored scores, after the follow-ups that wait."""


class Runner:
    """Whoever changes the queue holds `changed`, and notifies it."""

    def __init__(self, home: Home, site: Site, crew: Crew) -> None:
        self._home, self._store, self._site, self._crew = home, home.store, site, crew
        self.changed = threading.Condition()
        self.turn: Turn | None = None
        self.unrecorded: dict[str, str] = {}  # failures that the store could not take
        self.checked: dict[str, CheckedJob] = {}  # of the job that is next, to spare a check
        self.frees_devices = False  # after the present turn, however it goes
        self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        """What is unfinished stays so, for the next coordinator."""
        with self.changed:
            self._closing = True
            if self.turn:
                self.interrupt(self.turn.id)
            self.changed.notify_all()
        self._thread.join(timeout=10)

    def interrupt(self, id: str) -> None:
        """If it is at work on this, it stops, frees the devices, and records no state."""
        with self.changed:
            self.checked.pop(id, None)
            if self.turn and self.turn.id == id:
                self.turn.stop.set()
                self._crew.interrupt()

    def queue(self) -> list[str]:
        return [job for job in self._store.jobs.queue() if job not in self.unrecorded]

    def _work(self) -> None:
        self._restore_histories()
        while not self._closing:
            try:
                if turn := self._next_turn():
                    self._take(turn)
                elif self._crew.seconds_to_dismissal == 0:
                    self._crew.dismiss()
            except Exception:
                # Without this thread the service would take jobs and never run them.
                logger.exception("The queue could not be worked on")
                time.sleep(_RETRY_SECONDS)
        self._crew.dismiss()

    def _restore_histories(self) -> None:
        for job_id in self._store.jobs.ids():
            try:
                history.restore(self._store, job_id)
            except Exception:
                logger.exception("The generations of job %s could not be restored", job_id)

    def _next_turn(self) -> Turn | None:
        """Follow-ups go first: they are short, and someone waits for them."""
        with self.changed:
            self._record_late()
            waiting = [Turn(followup.id, followup) for followup in self._followups()]
            waiting += map(Turn, self.queue()[:1])
            if self._closing:
                return None
            if not waiting:
                self.changed.wait(
                    _RETRY_SECONDS if self.unrecorded else self._crew.seconds_to_dismissal
                )
                return None
            self.turn = waiting[0]
            return self.turn

    def _record_late(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            for id, error in list(self.unrecorded.items()):
                table = self._store.jobs if self._store.jobs.status(id) else self._store.followups
                table.set_state(id, "failed", error)
                del self.unrecorded[id]

    def _followups(self) -> list[Followup]:
        return [each for each in self._store.followups.queue() if each.id not in self.unrecorded]

    def _take(self, turn: Turn) -> None:
        went_well = False
        try:
            self._record(turn, "running")
            if turn.followup:
                work = _FOLLOWUPS[turn.followup.kind]
                work(turn.followup, self._home, self._site, self._crew, turn)
                self._record(turn, "succeeded")
            else:
                self._record(turn, "succeeded", result=self._run(turn))
            went_well = True
        except _GaveWay:
            went_well = True
        except Stopped:
            pass
        except Exception as error:
            self._fail(turn, self._explain(turn, error))
        with self.changed:
            keeps = went_well and not (turn.stop.is_set() or self.frees_devices)
            self.turn, self.frees_devices = None, False
        if keeps:
            self._crew.rest()
        else:
            self._crew.dismiss()

    def _run(self, turn: Turn) -> Result:
        stored = self._store.jobs.get(turn.id)
        job = self.checked.pop(turn.id, None) or check_again(stored, stored.spec, self._site)
        # On another kind of device, `auto` would mix scores of two dtypes.
        job = replace(job, generations=stored.generations).with_dtype(stored.dtype)
        turn.progress.expect(
            job.answers + job.report_answers + len(job.baselines) * job.sizes["subset"]
        )
        pool = self._crew.hire(job, turn)
        self._store.jobs.set_start(turn.id, pool.plan.settings.dtype, job.overview)
        self._store.questions.keep(turn.id, job.shown)

        def give_way() -> None:
            with self.changed:
                if turn.stop.is_set():
                    raise Stopped
                if self._followups():
                    self.checked[turn.id] = job
                    raise _GaveWay

        scoring = Scoring(turn.id, job, self._store, pool, turn.progress)
        # First, so that the search has something to be measured against.
        scoring.finish([Work(weights, "subset") for weights in job.baselines.values()])
        told = history.History(self._store, turn.id, len(job.layout.groups))
        searched = search(job, told, scoring, give_way)
        result = conclude(job, searched, scoring, self._store.jobs.result(turn.id))
        missed = floor_note(result, result.selected)
        self._store.jobs.replace_warning(turn.id, MISSES_A_FLOOR, missed)
        turn.progress.stage = "saving the model"
        write_outputs(job, result, pool, self._home.job_folder(turn.id))
        return result

    def _record(
        self, turn: Turn, state: State, error: str | None = None, result: Result | None = None
    ) -> None:
        with self.changed:
            if turn.stop.is_set():
                raise Stopped
            if turn.followup:
                self._store.followups.set_state(turn.id, state, error)
            else:
                self._store.jobs.set_state(turn.id, state, error, result)

    def _fail(self, turn: Turn, error: str) -> None:
        with self.changed:
            try:
                self._record(turn, "failed", error)
            except Stopped:
                pass
            except sqlite3.Error:
                self.unrecorded[turn.id] = error

    def _explain(self, turn: Turn, error: Exception) -> str:
        if isinstance(error, JobFailed | InputError):
            return str(error)
        if is_write_failure(error):
            return f"{self._home.folder} cannot be written ({describe(error)})."
        logger.error("%s failed", turn.id, exc_info=error)
        return describe(error)
