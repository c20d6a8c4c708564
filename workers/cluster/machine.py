"""What this machine has, found without Ray or torch."""

import os
import socket
import subprocess

import psutil

from workers.cluster.launcher import OBJECT_STORE_BYTES
from workers.plan import Node


def this_machine() -> Node:
    """Describe this machine as the node that a local Ray would offer, more or less."""
    gpus = len(_gpu_memories())
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = min(gpus, sum(name not in ("", "-1") for name in visible.split(",")))
    memory = psutil.virtual_memory().available - OBJECT_STORE_BYTES
    cpus = len(os.sched_getaffinity(0))
    return Node("", socket.gethostname(), cpus, memory, gpus, smallest_gpu())


def smallest_gpu() -> int | None:
    """Return the bytes of memory of this machine's smallest GPU, or None if it has none."""
    return min(_gpu_memories(), default=None)


def _gpu_memories() -> list[int]:
    """Asking torch would take a CUDA context on a GPU in use."""
    query = ["nvidia-smi", "--query-gpu=memory.total", "--format=csv,noheader,nounits"]
    try:
        return [int(size) * 2**20 for size in subprocess.check_output(query, timeout=20).split()]
    except (OSError, ValueError, subprocess.SubprocessError):
        return []
