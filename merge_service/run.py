"""`merge-service run`: one job, on a coordinator and a Ray of its own."""

import time
from pathlib import Path

from merge_service.changes import earlier_commits, first_change
from merge_service.check import CheckedJob, check_job
from merge_service.display import ProgressDisplay
from merge_service.home import STORE_FILE, Home
from merge_service.results import Result
from merge_service.spec import Job
from workers.errors import InputError, JobFailed
from workers.launcher import local_ray

_OUTPUTS = ("result.json", "model")


def run_job(spec: Job, folder: Path) -> Result:
    """Run the job with `folder` as its home, or go on with it if it was begun there."""
    job = check_job(spec, _commits_in(folder, spec))
    with Home(folder, single_job=True) as home:
        earlier = _earlier_run(home, job)
        result = home.store.result(earlier) if earlier else None
        if result and all((home.folder / name).exists() for name in _OUTPUTS):
            return result
        with local_ray():
            return run_on_ray(job, home, earlier)


def run_on_ray(job: CheckedJob, home: Home, resuming: str | None = None) -> Result:
    # It imports Ray, which must wait for the launcher.
    from merge_service.coordinator import Coordinator

    coordinator = Coordinator(home)
    job_id = coordinator.submit(job, resuming)
    with coordinator, ProgressDisplay() as display:
        while (status := coordinator.statuses(job_id)[0]).state in ("queued", "running"):
            display.show(status)
            time.sleep(0.2)
    result = coordinator.result(job_id)
    if status.state != "succeeded" or result is None:
        raise JobFailed(status.error)
    return result


def _commits_in(folder: Path, spec: Job) -> dict[str, str]:
    if (folder.expanduser() / STORE_FILE).exists():
        with Home(folder) as home:
            for status in home.store.statuses():
                if status.evaluations:
                    return earlier_commits(home.store.job(status.id), spec)
    return {}


def _earlier_run(home: Home, job: CheckedJob) -> str | None:
    """The id of this job, if the folder has scores of it. Another job's work is never touched."""
    statuses = home.store.statuses()
    scored = [status for status in statuses if status.evaluations]
    if len(scored) > 1 or home.token_file.exists():
        raise InputError(f"{home.folder} is the home of a service: choose another --out.")
    if scored:
        if change := first_change(home.store.job(scored[0].id), job):
            raise InputError(
                f"{home.folder} holds the scores of another job ({change}): choose another --out."
            )
        return scored[0].id
    if taken := [name for name in _OUTPUTS if (home.folder / name).exists()]:
        raise InputError(
            f"{home.folder / taken[0]} exists and would be overwritten: choose another --out."
        )
    for status in statuses:
        if status.state in ("queued", "running"):
            home.store.set_state(status.id, "cancelled")
    return None
