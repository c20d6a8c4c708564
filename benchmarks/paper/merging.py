"""The test score of the best and the worst cluster, by optimizer and start, over five seeds.

By default it is a short job on the demo's models, and with --full the demo's at the paper's size.
`--job configs/mistral-ja-math.yaml` is the paper's own. Given again, it goes on where it was.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from trials import COLOURS, interval, parser_for, print_table, save, worded

from merge_service.cli import quiet_libraries
from merge_service.demo import JOB_FILE
from merge_service.job_file import load_job
from merge_service.spec import Job, parse_job
from workers.cluster.launcher import local_ray

METHODS = ["schedpol", "adapol", "ovi", "ccbo", "cma_es", "random"]
STARTS = {"near zero": (-0.1, 0.1), "0.5 to 0.8": (0.5, 0.8)}
SEEDS = 5


def demo_job(full: bool, home: Path) -> dict[str, Any]:
    job = load_job(JOB_FILE).model_dump()
    job["optimizer"] |= (
        {"population": 128, "generations": 60} if full else {"population": 16, "generations": 18}
    )
    if not full:
        # The choice among optima would otherwise cost as much as the search.
        task = job["train"]["tasks"][0]
        rows = Path(task["dataset"]).read_text(encoding="utf-8").splitlines(keepends=True)
        task["dataset"] = str(home / "train.jsonl")
        Path(task["dataset"]).write_text("".join(rows[:192]), encoding="utf-8")
    return job


def variant(job: dict[str, Any], method: str, start: str, seed: int) -> Job:
    """With the job's settings, as far as the method has them."""
    keys = ["population", "generations"]
    keys += [] if method == "random" else ["sigma", "init_range"]
    keys += (
        ["clusters", "kappa", "alpha", "attraction"]
        if method in ("schedpol", "adapol", "ccbo")
        else []
    )
    keys += ["ovi_generations"] if method == "schedpol" else []
    given = job["optimizer"] | {"init_range": STARTS[start]}
    optimizer = {"name": method, **{key: given[key] for key in keys}}
    return parse_job(job | {"name": method, "seed": seed, "optimizer": optimizer})


def run_all(jobs: dict[Any, Job], folder: Path) -> dict[Any, list[float]]:
    """For each job: the selected optimum's test score, the best one's and the worst one's."""
    from merge_service.service.coordinator import Coordinator
    from merge_service.store.home import Home
    from merge_service.store.jobs import Submission

    scores = {}
    with Home(folder) as home, Coordinator(home, idle_seconds=600) as coordinator:
        for name, job in jobs.items():
            key = Submission(job.model_dump_json(), "")
            job_id = coordinator.admit(key) or coordinator.submit(coordinator.check(job), key)
            while not (status := coordinator.status(job_id)).finished_at:
                time.sleep(0.2)
            if status.state != "succeeded":
                raise SystemExit(f"{name} has {status.state}: {status.error}")
            result = coordinator.result(job_id)
            tested = [optimum.test_score or 0.0 for optimum in result.optima]
            scores[name] = [result.selected.test_score or 0.0, max(tested), min(tested)]
            print(json.dumps([name, scores[name]]), flush=True)
    return scores


def main() -> None:
    import matplotlib.pyplot as plt

    parser = parser_for(__doc__)
    parser.add_argument("--job", type=Path, help="a job file with test tasks")
    parser.add_argument("--home", type=Path, default=Path("runs/merging"))
    arguments = parser.parse_args()
    quiet_libraries()
    home = arguments.home.absolute()
    home.mkdir(parents=True, exist_ok=True)
    job = load_job(arguments.job).model_dump() if arguments.job else demo_job(arguments.full, home)
    jobs = {
        (m, s, seed): variant(job, m, s, seed)
        for seed in range(SEEDS)
        for s in STARTS
        for m in METHODS
    }
    with local_ray():
        scores = run_all(jobs, home)

    figure, panels = plt.subplots(1, 2, figsize=(11, 3), sharey=True)
    for axes, start in zip(panels, STARTS, strict=True):
        # [method, kind of score, seed]
        found = 100 * np.array(
            [[scores[m, start, s] for s in range(SEEDS)] for m in METHODS]
        ).swapaxes(1, 2)
        rows = [
            [method, *(worded(kind, 0) for kind in each)]
            for method, each in zip(METHODS, found, strict=True)
        ]
        print_table([f"Start {start}", "Selected", "Best cluster", "Worst cluster"], rows)
        for kind, label, shift in ((1, "best cluster", -0.2), (2, "worst cluster", 0.2)):
            mean, low, high = interval(found[:, kind].T)
            places, errors = np.arange(len(METHODS)) + shift, [mean - low, high - mean]
            axes.bar(places, mean, 0.4, yerr=errors, color=COLOURS[kind - 1], label=label)
        axes.set(title=f"Start {start}", xticks=range(len(METHODS)), xticklabels=METHODS)
    panels[0].set_ylabel("test accuracy, %")
    panels[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, arguments.out / "merging.png")


if __name__ == "__main__":
    main()
