"""The coordinator: it takes jobs, and runs them one after another. Ray must be running."""

import logging
import sqlite3
import threading
from typing import Self

from merge_service.changes import earlier_commits, first_change
from merge_service.check import CheckedJob, check_job
from merge_service.export import write_outputs
from merge_service.home import Home
from merge_service.optima import conclude, final_answers
from merge_service.progress import Progress
from merge_service.results import Result, Status
from merge_service.scoring import Scoring
from merge_service.search import search
from merge_service.staffing import Staffing, describe_worker, least_request, plan_workers
from workers import nodes
from workers.errors import InputError, JobFailed, Stopped, describe
from workers.plan import WorkerStatus
from workers.pool import Pool

logger = logging.getLogger(__name__)


class Coordinator:
    """The store is the queue, so jobs that an earlier coordinator left unfinished go on.

    On a cluster that `can_grow`, a job for which there is no node waits. Otherwise it is refused.
    """

    def __init__(self, home: Home, can_grow: bool = False) -> None:
        self._home, self._store, self._can_grow = home, home.store, can_grow
        self._changed = threading.Condition()
        self._closing = False
        self._checked: dict[str, CheckedJob] = {}
        self._progress: dict[str, Progress] = {}
        self._unrecorded: dict[str, str] = {}  # failures that the store could not take
        self._pool: Pool | None = None
        self._thread = threading.Thread(target=self._work_through_queue, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            if self._pool:
                self._pool.stop()
            self._changed.notify_all()
        self._thread.join(timeout=30)

    def submit(self, job: CheckedJob, resuming: str | None = None) -> str:
        """Queue a job and give its id. `resuming` names a stored job whose scores hold for it."""
        self._staff(job)  # to refuse at once what cannot be staffed
        with self._changed:
            job_id = resuming or self._store.add_job(job.spec, job.fingerprints, job.evaluations)
            if resuming:
                self._store.set_spec(job_id, job.spec)
                self._store.set_state(job_id, "queued")
            self._checked[job_id] = job
            self._changed.notify_all()
        return job_id

    def statuses(self, job_id: str | None = None) -> list[Status]:
        statuses = self._store.statuses(job_id)
        for status in statuses:
            if error := self._unrecorded.get(status.id):
                status.state, status.error = "failed", error
            elif status.state == "succeeded":
                status.folder = str(self._home.job_folder(status.id))
            elif status.state == "running" and (progress := self._progress.get(status.id)):
                status.stage, status.progress = progress.stage, progress.fraction
                status.seconds_left = progress.seconds_left
                status.waiting_for = progress.waiting_for or self._missing_workers()
                if status.waiting_for and all(w.state == "waiting" for w in self.workers()):
                    status.stage, status.seconds_left = f"waiting for {status.waiting_for}", None
        return statuses

    def workers(self) -> list[WorkerStatus]:
        pool = self._pool
        return list(pool.workers) if pool else []

    def result(self, job_id: str) -> Result | None:
        return self._store.result(job_id)

    def _work_through_queue(self) -> None:
        while job_id := self._next_job():
            try:
                self._store.set_state(job_id, "running")
                self._store.set_state(job_id, "succeeded", result=self._run(job_id))
            except Stopped:
                pass  # The next coordinator finds it unfinished.
            except (JobFailed, InputError) as error:
                self._fail(job_id, str(error))
            except (OSError, sqlite3.Error) as error:
                self._fail(job_id, f"{self._home.folder} cannot be written ({describe(error)}).")
            except Exception as error:
                logger.exception("Job %s failed", job_id)
                self._fail(job_id, describe(error))
            finally:
                self._progress.pop(job_id, None)

    def _fail(self, job_id: str, error: str) -> None:
        try:
            self._store.set_state(job_id, "failed", error)
        except sqlite3.Error:
            self._unrecorded[job_id] = error

    def _next_job(self) -> str | None:
        with self._changed:
            while not self._closing:
                for status in self.statuses():
                    if status.state in ("queued", "running"):
                        return status.id
                self._changed.wait()
        return None

    def _run(self, job_id: str) -> Result:
        job = self._checked.pop(job_id, None) or self._check_again(job_id)
        # On another kind of device, `auto` would mix scores of two dtypes.
        job = job.with_dtype(self._store.job(job_id).dtype or job.spec.models.dtype)
        progress = Progress(job.evaluations * job.sizes["subset"] + final_answers(job))
        self._progress[job_id] = progress
        staffing = self._staff(job) or self._await_node(job, progress)
        self._store.set_dtype(job_id, staffing.plan.settings.dtype)
        with self._changed:
            if self._closing:
                raise Stopped
            pool = self._pool = Pool(staffing.plan, staffing.least, staffing.most)
        try:
            scoring = Scoring(job_id, job, self._store, pool, progress)
            result = conclude(job, search(job, scoring), scoring)
            progress.stage = "saving the model"
            write_outputs(job, result, pool, self._home.job_folder(job_id))
            return result
        finally:
            self._pool = None
            pool.close()

    def _staff(self, job: CheckedJob) -> Staffing | None:
        staffing = plan_workers(job, nodes.survey(), self._can_grow)
        if staffing:
            nodes.check_folders(staffing.nodes, job.merge.sources)
        return staffing

    def _await_node(self, job: CheckedJob, progress: Progress) -> Staffing:
        """Memory cannot be planned until there is a node to look at."""
        resources, ranks = least_request(job, nodes.survey())
        progress.waiting_for = f"a node with {describe_worker(resources, ranks)}"
        with nodes.demanding(resources, ranks):
            while not (staffing := self._staff(job)):
                with self._changed:
                    if self._changed.wait_for(lambda: self._closing, timeout=1):
                        raise Stopped
        progress.waiting_for = None
        return staffing

    def _missing_workers(self) -> str | None:
        pool = self._pool
        if not (pool and (missing := pool.missing)):
            return None
        each = describe_worker(pool.plan.resources, pool.plan.ranks)
        return f"{each} to be free on one node" + (f", {missing} times" if missing > 1 else "")

    def _check_again(self, job_id: str) -> CheckedJob:
        stored = self._store.job(job_id)
        job = check_job(stored.spec, earlier_commits(stored, stored.spec))
        if change := first_change(stored, job):
            raise JobFailed(f"The job cannot go on from its stored scores: {change}.")
        return job
