"""Candidates a second with one one-core worker and with two, through the coordinator.

    python benchmarks/worker_scaling.py [--smollm2 runs/models]

Both search the same candidates. The clock runs from the end of the second generation, when every
worker has loaded and the optimizer is compiled, to the end of the search.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from smollm2 import make_job

from merge_service.check.job import check_job
from merge_service.cli import quiet_libraries
from merge_service.demo import JOB_FILE
from merge_service.job_file import load_job
from merge_service.spec import Job, parse_job
from merge_service.store.home import Home
from workers.cluster.launcher import local_ray


def rate(job: Job, workers: int, population: int, generations: int) -> float:
    from merge_service.service.coordinator import Coordinator

    spec = job.model_dump()
    spec["workers"] |= {"count": workers, "ranks": 1, "threads": 1}
    spec["optimizer"] |= {"population": population, "generations": generations}
    checked = check_job(parse_job(spec))
    with (
        tempfile.TemporaryDirectory() as folder,
        Home(Path(folder)) as home,
        Coordinator(home) as coordinator,
    ):
        job_id = coordinator.submit(checked)

        def reach(evaluations: int) -> np.ndarray:
            while (status := coordinator.status(job_id)).evaluations < evaluations:
                if status.error:
                    raise SystemExit(status.error)
                time.sleep(0.1)
            ranks = [psutil.Process(worker.pids[0]) for worker in coordinator.workers()]
            busy = sum(sum(rank.cpu_times()[:2]) for rank in ranks)
            return np.array([status.evaluations, time.monotonic(), busy])

        start = reach(2 * population)
        candidates, seconds, busy = reach(checked.evaluations) - start
    # The last two tell time that the service wastes from cores that slow each other down.
    print(
        f"{workers}: {candidates / seconds:.2f} candidates/s, workers busy "
        f"{busy / seconds / workers:.1%}, {1000 * busy / candidates:.0f} ms of CPU a candidate"
    )
    return candidates / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smollm2", type=Path, help="use it, made there, and not the demo")
    parser.add_argument("--population", type=int, default=32)
    parser.add_argument("--generations", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    quiet_libraries()
    folder, ratios = arguments.smollm2, []
    job = make_job(folder.absolute(), ranks=1, questions=4) if folder else load_job(JOB_FILE)
    with local_ray():
        for _ in range(arguments.repeats):
            one, two = (rate(job, n, arguments.population, arguments.generations) for n in (1, 2))
            ratios.append(two / one)
            print(f"ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
