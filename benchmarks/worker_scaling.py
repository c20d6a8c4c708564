"""Candidates a second with one one-core worker and with two, through the coordinator.

    python benchmarks/worker_scaling.py [--job JOB.yaml]

Both search the same candidates. The clock runs from the end of the second generation, when every
worker has loaded and the optimizer is compiled, to the end of the search.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from merge_service.check import check_job
from merge_service.cli import quiet_libraries
from merge_service.demo import JOB_FILE
from merge_service.home import Home
from merge_service.job_file import load_job
from merge_service.spec import Job, parse_job
from workers.launcher import local_ray


def rate(job: Job, workers: int, generations: int) -> float:
    from merge_service.coordinator import Coordinator

    spec = job.model_dump()
    spec["workers"] |= {"count": workers, "ranks": 1, "threads": 1}
    spec["optimizer"]["generations"] = generations
    checked = check_job(parse_job(spec))
    with tempfile.TemporaryDirectory() as folder, Home(Path(folder)) as home:
        with Coordinator(home) as coordinator:
            job_id = coordinator.submit(checked)

            def reach(evaluations: int) -> tuple[int, float]:
                while (status := coordinator.statuses(job_id)[0]).evaluations < evaluations:
                    if status.error:
                        raise SystemExit(status.error)
                    time.sleep(0.05)
                return status.evaluations, time.monotonic()

            first, began = reach(2 * job.optimizer.population)
            last, ended = reach(checked.evaluations)
        return (last - first) / (ended - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", type=Path, default=JOB_FILE)
    parser.add_argument("--generations", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    quiet_libraries()
    job, ratios = load_job(arguments.job), []
    with local_ray():
        for _ in range(arguments.repeats):
            one, two = (rate(job, workers, arguments.generations) for workers in (1, 2))
            ratios.append(two / one)
            print(f"one: {one:.2f}/s, two: {two:.2f}/s, ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
