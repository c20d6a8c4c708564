"""The coordinator: it takes jobs, and runs them one after another. Ray must be running."""

import logging
import threading
from typing import Self

from merge_service.changes import first_change
from merge_service.check import CheckedJob, check_job
from merge_service.export import write_outputs
from merge_service.home import Home
from merge_service.optima import conclude, final_answers
from merge_service.progress import Progress
from merge_service.results import Result, Status
from merge_service.scoring import Scoring
from merge_service.search import search
from merge_service.staffing import plan_workers
from workers.errors import InputError, JobFailed, Stopped, describe
from workers.pool import Pool

logger = logging.getLogger(__name__)


class Coordinator:
    """The store is the queue, so jobs that an earlier coordinator left unfinished go on."""

    def __init__(self, home: Home) -> None:
        self._home, self._store = home, home.store
        self._changed = threading.Condition()
        self._closing = False
        self._checked: dict[str, CheckedJob] = {}
        self._progress: dict[str, Progress] = {}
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
        plan_workers(job)  # to refuse at once what cannot be staffed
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
            if status.state == "succeeded":
                status.folder = str(self._home.job_folder(status.id))
            elif status.state == "running" and (progress := self._progress.get(status.id)):
                status.stage, status.progress = progress.stage, progress.fraction
                status.seconds_left = progress.seconds_left
        return statuses

    def result(self, job_id: str) -> Result | None:
        return self._store.result(job_id)

    def _work_through_queue(self) -> None:
        while job_id := self._next_job():
            try:
                self._store.set_state(job_id, "running")
                self._store.set_state(job_id, "succeeded", result=self._run(job_id))
            except Stopped:
                self._store.set_state(job_id, "queued")
            except (JobFailed, InputError) as error:
                self._store.set_state(job_id, "failed", str(error))
            except Exception as error:
                logger.exception("Job %s failed", job_id)
                self._store.set_state(job_id, "failed", describe(error))
            finally:
                self._progress.pop(job_id, None)

    def _next_job(self) -> str | None:
        with self._changed:
            while not self._closing:
                for status in self._store.statuses():
                    if status.state in ("queued", "running"):
                        return status.id
                self._changed.wait()
        return None

    def _run(self, job_id: str) -> Result:
        job = self._checked.pop(job_id, None) or self._check_again(job_id)
        progress = Progress(job.evaluations * job.sizes["subset"] + final_answers(job))
        self._progress[job_id] = progress
        plan, count = plan_workers(job)
        with self._changed:
            if self._closing:
                raise Stopped
            pool = self._pool = Pool(plan, count)
        try:
            scoring = Scoring(job_id, job, self._store, pool, progress)
            result = conclude(job, search(job, scoring), scoring)
            progress.stage = "saving the model"
            write_outputs(job, result, plan.settings.dtype, pool, self._home.job_folder(job_id))
            return result
        finally:
            pool.close()

    def _check_again(self, job_id: str) -> CheckedJob:
        stored = self._store.job(job_id)
        job = check_job(stored.spec)
        if change := first_change(stored, job):
            raise JobFailed(f"The job cannot go on from its stored scores: {change}.")
        return job
