"""The one place where Ray is started.

Left to its defaults, a local Ray asks cloud metadata addresses who it runs on and listens on the
machine's routable address. Started from here, it connects to and listens on loopback alone.
"""

import contextlib
import logging
import os
import secrets
import signal
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

# Ray reads these when it is imported.
_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback; it works on Linux too
    "RAY_AUTH_MODE": "token",
}

# Only weights and scores pass through the object store, and the default is 30% of the memory.
_OBJECT_STORE_BYTES = 2**28


@contextlib.contextmanager
def local_ray() -> Iterator[None]:
    """Run a private Ray, and leave none of its processes behind."""
    if "ray" in sys.modules and not _PRIVATE.items() <= os.environ.items():
        raise RuntimeError("Ray was imported before the launcher could confine it to loopback.")
    os.environ.update(_PRIVATE)
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    import ray

    others = set(psutil.Process().children())
    with tempfile.TemporaryDirectory(prefix="merge-service-") as home:
        # Ray probes for a cloud only where this file is missing from its home.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        own: set[psutil.Process] = set()
        try:
            try:
                with _environment({**_user_folders(), "HOME": home}), _neutral_start(home):
                    ray.init(
                        address="local",
                        include_dashboard=False,
                        object_store_memory=_OBJECT_STORE_BYTES,
                        log_to_driver=False,
                        logging_level=logging.ERROR,
                    )
            finally:
                own = set(psutil.Process().children()) - others
            yield
        finally:
            family = _with_descendants(own)
            try:
                ray.shutdown()
            finally:
                _kill(family)


@contextlib.contextmanager
def _neutral_start(empty_folder: str) -> Iterator[None]:
    """Keep Ray from taking over SIGTERM, and from seeing the user's working folder.

    Ray puts that folder first on its workers' import path, where a user's own workers.py would
    hide our package.
    """
    handler = signal.getsignal(signal.SIGTERM)
    with contextlib.chdir(empty_folder), warnings.catch_warnings():
        # JAX warns of every fork, though Ray's are followed at once by exec.
        warnings.filterwarnings("ignore", r"os\.fork\(\) was called")
        yield
    with contextlib.suppress(ValueError):  # off the main thread, Ray has left it alone
        signal.signal(signal.SIGTERM, handler)


def _user_folders() -> dict[str, str]:
    """What workers would otherwise look for under their own, empty, home."""
    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    hub = Path(os.environ.get("HF_HOME") or Path(cache, "huggingface"))
    return {
        "XDG_CACHE_HOME": cache,
        "HF_HOME": str(hub.expanduser().absolute()),
        "PYTHONUSERBASE": site.getuserbase(),
    }


@contextlib.contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)


def _with_descendants(processes: set[psutil.Process]) -> set[psutil.Process]:
    family = set(processes)
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            family.update(process.children(recursive=True))
    return family


def _kill(processes: set[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(list(processes), timeout=5)
