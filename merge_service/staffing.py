"""Decide a job's workers: their device, number and size."""

import math
from pathlib import Path

import ray

from merge_service.check import CheckedJob
from workers.errors import InputError
from workers.plan import RankSettings, WorkerPlan


def plan_workers(job: CheckedJob) -> tuple[WorkerPlan, int]:
    """The plan for each worker, and how many to start."""
    wanted, cluster = job.spec.workers, ray.cluster_resources()
    if (wanted.ranks or 1) > 1:
        raise InputError("workers.ranks: a worker has one rank.")
    on_gpu = wanted.device == "cuda" or (wanted.device == "auto" and "GPU" in cluster)
    if on_gpu and "GPU" not in cluster:
        raise InputError("workers.device: Ray sees no GPU. Set it to cpu.")
    threads = wanted.threads or 1
    count = wanted.count or int(cluster["GPU"] if on_gpu else max(1, cluster["CPU"] // threads))
    dtype = job.spec.models.dtype
    settings = RankSettings(
        device="cuda" if on_gpu else "cpu",
        dtype=("bfloat16" if on_gpu else "float32") if dtype == "auto" else dtype,
        threads=threads,
        batch_size=wanted.batch_size or 64,
    )
    resources = {"CPU": min(threads, math.floor(100 * cluster["CPU"] / count) / 100)}
    if on_gpu:
        resources["GPU"] = 1
    plan = WorkerPlan(job.merge, job.questions, settings, 1, resources, str(Path.cwd()))
    return plan, min(count, job.spec.optimizer.population)
