"""The coordinator: it takes requests about jobs, and has them run in order. Ray must be running."""

import shutil
from dataclasses import replace
from typing import Self

from merge_service import exports, limits
from merge_service.access import Access
from merge_service.check import Site, check_job
from merge_service.checked import CheckedJob
from merge_service.crew import Crew
from merge_service.home import Home
from merge_service.refusals import Conflict, NotFound, QueueFull
from merge_service.results import UNFINISHED, Result, State, Status
from merge_service.resuming import amended, check_again, continued
from merge_service.runner import Runner
from merge_service.spec import ExportRequest, Job, Resumption
from merge_service.standings import latest_result
from merge_service.store.followups import Followup
from merge_service.store.jobs import Submission
from workers.errors import Findings, InputError
from workers.plan import WorkerStatus

_CHECKS_KEPT = 4


class Coordinator:
    """Jobs that an earlier coordinator left unfinished go on. Any thread may call it.

    `access` limits what jobs may read. Workers stay loaded for `idle_seconds` after a job.
    """

    def __init__(
        self,
        home: Home,
        can_grow: bool = False,
        access: Access | None = None,
        idle_seconds: float = 0,
    ) -> None:
        self.home, self.store = home, home.store
        self._crew = Crew(can_grow, idle_seconds)
        self._site = Site(home.folder, self._crew.staff, access, is_cluster=can_grow)
        self._runner = Runner(home, self._site, self._crew)

    def __enter__(self) -> Self:
        self._runner.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._runner.close()

    def check(self, spec: Job, findings: Findings | None = None) -> CheckedJob:
        return check_job(spec, self._site, findings)

    def admit(self, submission: Submission | None = None) -> str | None:
        """The job that this submission has already made. Else it refuses if the queue is full."""
        if submission and (earlier := self.store.jobs.submitted_with(submission.idempotency_key)):
            if earlier[1] != submission.digest:
                raise Conflict(f"This Idempotency-Key was used for another job, {earlier[0]}.")
            return earlier[0]
        if len(self._runner.queue()) + len(self.store.followups.queue()) >= limits.QUEUE:
            raise QueueFull(f"The queue is full, at {limits.QUEUE:,}: wait, or cancel some jobs.")
        return None

    def submit(
        self, job: CheckedJob, submission: Submission | None = None, from_run: bool = False
    ) -> str:
        """Queue a job and give its id."""
        with self._runner.changed:
            if earlier := self.admit(submission):
                return earlier
            added = (job.spec, job.fingerprints, job.overview, from_run, submission)
            return self._queued(self.store.jobs.add(*added), job)

    def queue_again(self, job_id: str, job: CheckedJob) -> str:
        """For a stored job whose scores hold for `job`."""
        with self._runner.changed:
            self.admit()
            self.store.jobs.queue_again(job_id, job.spec, job.overview)
            self._runner.unrecorded.pop(job_id, None)
            return self._queued(job_id, job)

    def cancel(self, job_id: str) -> None:
        with self._runner.changed:
            state = self.status(job_id).state
            if state in UNFINISHED:
                self.store.jobs.set_state(job_id, "cancelled")
                self._runner.interrupt(job_id)
                # It may stand paused, while its workers do a follow-up.
                self._runner.frees_devices |= state == "running"
            elif state != "cancelled":
                raise Conflict(f"The job has already {state}.")

    def resume(self, job_id: str, how: Resumption) -> None:
        if how.finish and how.add_generations:
            raise InputError("finish: it ends the search, so no generations can be added with it.")
        has_succeeded = self._await_end(job_id) == "succeeded"
        stored = self.store.jobs.get(job_id)
        spec = amended(stored, how, has_succeeded)
        job = check_again(replace(stored, spec=spec), spec, self._site)
        job = continued(job, stored, self.store, how.finish)
        with self._runner.changed:
            self._await_end(job_id)
            if self.store.jobs.get(job_id) != stored:
                raise Conflict("The job was resumed by another request in the meantime.")
            if job.evaluations <= stored.evaluations and (has_succeeded or how.add_generations):
                is_done = job.generations >= job.spec.optimizer.generations or how.finish
                raise Conflict(
                    "The job has succeeded. To search on, add generations."
                    if is_done
                    else "budget: it pays for no further generation. Raise it when you resume."
                )
            self.queue_again(job_id, job)

    def status(self, job_id: str) -> Status:
        if status := self.store.jobs.status(job_id):
            return self._live([status])[0]
        raise NotFound(f"There is no job '{job_id}'.")

    def statuses(
        self, offset: int, limit: int, state: State | None, match: str | None, newest_first: bool
    ) -> tuple[list[Status], int]:
        statuses, total = self.store.jobs.page(offset, limit, state, match, newest_first)
        return self._live(statuses), total

    def workers(self) -> list[WorkerStatus]:
        return self._crew.workers

    def result(self, job_id: str, so_far: bool = False) -> Result:
        """The last final result. If there is none, or with `so_far`, the best until now."""
        status = self.status(job_id)
        if status.state in UNFINISHED and not so_far:
            raise Conflict(f"The job has no result yet: it is {status.state}.")
        final = None if so_far else self.store.jobs.result(job_id)
        if (result := final or latest_result(self.store, job_id)) is None:
            raise Conflict(f"The job has no result: it is {status.state}, and has scored nothing.")
        return result

    def export(self, job_id: str, wanted: ExportRequest) -> Followup:
        result = self.result(job_id, so_far=True)
        final = None if wanted.so_far else self.store.jobs.result(job_id)
        export = exports.request_export(job_id, final or result, wanted)
        with self._runner.changed:
            earlier = self.store.followups.get(export.id)
            if not exports.export_folder(self.home, export).is_dir():
                if earlier and earlier.state == "succeeded":
                    self.store.followups.remove(export.id)
                is_saved = self.status(job_id).state == "succeeded"
                is_wanted = not (earlier and earlier.state in UNFINISHED)
                if is_saved and is_wanted and exports.link_saved_model(self.home, export):
                    self.store.followups.put(replace(export, state="succeeded"))
            return self.queue_followup(export)

    def queue_followup(self, followup: Followup) -> Followup:
        """Unless the same has been asked for before, and has not failed."""
        with self._runner.changed:
            if self.store.followups.get(followup.id):
                earlier = self.followup(followup.job, followup.id, followup.kind)
                if earlier.state != "failed":
                    return earlier
            self.admit()
            self.store.followups.put(followup)
            self._runner.unrecorded.pop(followup.id, None)
            self._runner.changed.notify_all()
        return followup

    def followup(self, job_id: str, followup_id: str, kind: str) -> Followup:
        followup = self.store.followups.get(followup_id)
        if followup is None or (followup.job, followup.kind) != (job_id, kind):
            raise NotFound(f"The job '{job_id}' has no {kind} '{followup_id}'.")
        if error := self._runner.unrecorded.get(followup_id):
            return replace(followup, state="failed", error=error)
        return followup

    def remove_followup(self, followup: Followup) -> None:
        with self._runner.changed:
            self._runner.interrupt(followup.id)
            # An export's files go first, as a full disk may be the reason.
            shutil.rmtree(exports.export_folder(self.home, followup), ignore_errors=True)
            self.store.followups.remove(followup.id)

    def _queued(self, job_id: str, job: CheckedJob) -> str:
        # A check holds the job's tables, so only those of the next few jobs are kept.
        if len(self._runner.checked) < _CHECKS_KEPT:
            self._runner.checked[job_id] = job
        self._runner.changed.notify_all()
        return job_id

    def _await_end(self, job_id: str) -> State:
        """The state of an ended job, once the last of its scores is stored."""
        with self._runner.changed:
            while (state := self.status(job_id).state) not in UNFINISHED:
                if not (self._runner.turn and self._runner.turn.id == job_id):
                    return state
                self._runner.changed.wait(0.05)
        raise Conflict(f"The job is {state}, so there is nothing to resume.")

    def _live(self, statuses: list[Status]) -> list[Status]:
        """Add what the store does not know."""
        turn = self._runner.turn
        queue = self._runner.queue() if any(s.state == "queued" for s in statuses) else []
        ahead = {job_id: place for place, job_id in enumerate(queue)}
        for status in statuses:
            if error := self._runner.unrecorded.get(status.id):
                status.state, status.error = "failed", error
            elif status.state == "succeeded":
                status.folder = str(self.home.job_folder(status.id))
            elif status.state == "queued":
                status.jobs_ahead = ahead.get(status.id)
            elif status.state == "running" and turn and turn.id == status.id:
                progress = turn.progress
                status.stage, status.progress = progress.stage, progress.fraction
                status.seconds_left = progress.seconds_left
                status.waiting_for = progress.waiting_for or self._crew.waiting_for
                if status.waiting_for and all(w.state == "waiting" for w in self.workers()):
                    status.stage, status.seconds_left = f"waiting for {status.waiting_for}", None
            elif status.state == "running":
                status.stage = (
                    f"paused for the {turn.followup.kind}" if turn and turn.followup else None
                )
        return statuses
