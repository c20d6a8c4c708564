"""Decide a job's workers from the cluster's nodes: device, ranks, batch size and number."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from merge_service.check.checked_job import CheckedMerge
from workers.errors import InputError, format_bytes
from workers.memory import Need
from workers.plan import Node, RankSettings, WorkerPlan

_BATCH_SIZES = (64, 32, 16, 8, 4, 2, 1)


@dataclass(frozen=True)
class PoolPlan:
    """What each worker is to be, how many there should be, and where."""

    plan: WorkerPlan
    least: int  # workers to ask for at once
    most: int
    nodes: list[Node]  # where they may run


@dataclass(frozen=True)
class _Shape:
    settings: RankSettings
    ranks: int


def plan_workers(
    job: CheckedMerge, nodes: Sequence[Node], can_grow: bool = False
) -> PoolPlan | None:
    """Plan the job's workers. If no node suits and the cluster `can_grow`, it returns None."""
    wanted, on_gpu = job.spec.workers, _on_gpu(job, nodes)
    usable = [node for node in nodes if not on_gpu or node.gpus >= (wanted.ranks or 1)]
    if not usable:
        if can_grow:
            return None
        most = max((node.gpus for node in nodes), default=0)
        raise InputError(
            f"workers.ranks: {wanted.ranks} ranks need as many GPUs in one machine. It has {most}."
            if most
            else "workers.device: Ray sees no GPU. Set it to cpu."
        )
    room = _Room(job, usable, on_gpu)
    shape = room.choose()
    need = room.need(shape)
    usable = [node for node in usable if room.has_place_on(node, shape)]

    # Ranks may outnumber cores. So may workers, where no more machines can come.
    sharing = shape.ranks * (1 if can_grow else wanted.count or 1)
    cores = max(node.cpus / max(sharing, node.gpus if on_gpu else 0) for node in usable)
    resources = {
        "CPU": min(shape.settings.threads, max(0.001, math.floor(1000 * cores) / 1000)),
        "memory": float(need.host if on_gpu else need.device),
    }
    if on_gpu:
        resources["GPU"] = 1
    plan = WorkerPlan(
        job.merge,
        job.questions,
        shape.settings,
        shape.ranks,
        resources,
        str(Path.cwd()),
        wanted.hang_timeout,
    )
    # More workers than a generation has rounds would stand idle.
    rounds = math.ceil(job.spec.optimizer.population / shape.ranks)
    return PoolPlan(
        plan, min(wanted.count or 1, rounds), min(wanted.count or rounds, rounds), usable
    )


def least_request(job: CheckedMerge, nodes: Sequence[Node]) -> tuple[dict[str, float], int]:
    """Return the least that a node must offer: the resources of one rank, and how many ranks."""
    return ({"GPU": 1}, job.spec.workers.ranks or 1) if _on_gpu(job, nodes) else ({"CPU": 1}, 1)


def _on_gpu(job: CheckedMerge, nodes: Sequence[Node]) -> bool:
    device = job.spec.workers.device
    return device == "cuda" or (device == "auto" and any(node.gpus for node in nodes))


def describe_worker(resources: dict[str, float], ranks: int) -> str:
    """Put a worker's resources into words, as in "4 GPUs, 4 CPUs and 8.0 GB of memory"."""
    totals = {name: amount * ranks for name, amount in resources.items()}
    parts = [
        f"{totals[name]:.3g} {name}{'s' * (totals[name] != 1)}"
        for name in ("GPU", "CPU")
        if name in totals
    ]
    if "memory" in totals:
        parts.append(f"{format_bytes(totals['memory'])} of memory")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


class _Room:
    """Which shapes of worker fit on the nodes."""

    def __init__(self, job: CheckedMerge, nodes: Sequence[Node], on_gpu: bool) -> None:
        self._job, self._wanted, self._nodes, self._on_gpu = job, job.spec.workers, nodes, on_gpu
        # A gang may land on any node, so it is planned for the smallest GPU.
        known = [node.gpu_memory for node in nodes if node.gpu_memory]
        if self._wanted.memory_gb:
            self._limit = 1e9 * self._wanted.memory_gb
        elif on_gpu and not known:
            raise InputError("workers.memory_gb: nvidia-smi did not tell a GPU's memory. State it.")
        else:
            self._limit = min(known) if on_gpu else math.inf

    def need(self, shape: _Shape) -> Need:
        return self._job.footprint.need(shape.settings, shape.ranks)

    def has_place_on(self, node: Node, shape: _Shape) -> bool:
        need = self.need(shape)
        if self._on_gpu:
            return node.gpus >= shape.ranks and node.memory >= shape.ranks * need.host
        return node.memory >= shape.ranks * need.device

    def choose(self) -> _Shape:
        """The largest batch that fits, on the fewest ranks, within what the job has fixed."""
        wanted, dtype = self._wanted, self._job.spec.models.dtype
        settings = RankSettings(
            device="cuda" if self._on_gpu else "cpu",
            dtype=("bfloat16" if self._on_gpu else "float32") if dtype == "auto" else dtype,
            sources=wanted.sources,
        )
        batches = [wanted.batch_size] if wanted.batch_size else _BATCH_SIZES
        shapes = _shapes(settings, batches, [wanted.ranks] if wanted.ranks else self._rank_counts())
        shape = next(filter(self._fits, [*filter(self._is_planned, shapes), *shapes]), None)
        if shape is None:
            raise InputError(self._refusal(shapes[-1]))
        threads = wanted.threads or self._threads(shape.settings)
        return _Shape(dataclasses.replace(shape.settings, threads=threads), shape.ranks)

    def _is_planned(self, shape: _Shape) -> bool:
        """Whether this is the shape that the check chose and showed."""
        plan = self._job.planned
        return bool(
            plan and shape == _Shape(dataclasses.replace(plan.settings, threads=1), plan.ranks)
        )

    def _rank_counts(self) -> list[int]:
        """Those that leave no GPU of a node over. On a CPU, more ranks only take more memory."""
        if not self._on_gpu:
            return [1, 2, 4, 8] if self._wanted.memory_gb else [1]
        gpus = max(node.gpus for node in self._nodes)
        return [ranks for ranks in range(1, gpus + 1) if gpus % ranks == 0]

    def _fits(self, shape: _Shape) -> bool:
        placed = any(self.has_place_on(node, shape) for node in self._nodes)
        return placed and self.need(shape).device <= self._limit

    def _threads(self, settings: RankSettings) -> int:
        """The cores that memory leaves to each worker.

        Threads can change how sums are rounded, so this must not depend on `count` or `ranks`.
        """
        if self._on_gpu:
            return 1
        node = max(self._nodes, key=lambda node: node.memory)
        workers = max(1, node.memory // self.need(_Shape(settings, 1)).device)
        return max(1, int(node.cpus // min(workers, self._job.spec.optimizer.population)))

    def _refusal(self, smallest: _Shape) -> str:
        need, ranks = self.need(smallest), smallest.ranks
        host = format_bytes(max(node.memory for node in self._nodes))
        if need.device > self._limit:
            shortage = f"each needs {need} and has {format_bytes(self._limit)}"
        elif self._on_gpu:
            shortage = f"they need {format_bytes(ranks * need.host)} of host memory and have {host}"
        else:
            shortage = f"each needs {need} and the machine has {host} for all"
        return (
            f"workers: the job does not fit. With {ranks} rank{'s' * (ranks > 1)} and a batch size "
            f"of {smallest.settings.batch_size}, {shortage}. It would fit with "
            f"{', or with '.join(self._remedies(smallest))}."
        )

    def _remedies(self, smallest: _Shape) -> list[str]:
        settings, counts = smallest.settings, self._rank_counts()
        variants = {"": settings}
        if self._on_gpu and settings.sources == "device":
            variants["sources: host, "] = dataclasses.replace(settings, sources="host")
        remedies = [
            f"`workers: {{{key}ranks: {shape.ranks}, batch_size: {shape.settings.batch_size}}}`"
            for key, variant in variants.items()
            if (shape := next(filter(self._fits, _shapes(variant, _BATCH_SIZES, counts)), None))
        ]
        halved = _Shape(dataclasses.replace(settings, dtype="bfloat16"), smallest.ranks)
        if self._fits(halved):
            remedies.append("`models: {dtype: bfloat16}`")
        if self._job.footprint.learnt:
            unfitted = dataclasses.replace(self._job.footprint, learnt=None)
            if _Room(
                dataclasses.replace(self._job, footprint=unfitted), self._nodes, self._on_gpu
            )._fits(smallest):
                remedies.append("no gradients (`optimizer.fit: none`, or no `refine`)")
        if not self._on_gpu:
            total = smallest.ranks * self.need(smallest).device
            return [*remedies, f"{format_bytes(total)} of memory"]
        roomy = _Shape(dataclasses.replace(settings, batch_size=_BATCH_SIZES[0]), smallest.ranks)
        need = self.need(roomy)
        gpus, host = format_bytes(need.device), format_bytes(roomy.ranks * need.host)
        return [*remedies, f"GPUs of {gpus} and {host} of RAM"]


def _shapes(settings: RankSettings, batches: Sequence[int], ranks: Sequence[int]) -> list[_Shape]:
    return [
        _Shape(dataclasses.replace(settings, batch_size=batch), count)
        for batch in batches
        for count in ranks
    ]
