"""Fork a local Ray's workers from one process that has imported torch and the rest.

A rank would otherwise spend seconds on imports. That process starts while the job is being checked.
"""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from workers.drivers import ask_gpus

_HERE = Path(__file__).parent
_running: list[dict[str, str]] = []


@contextlib.contextmanager
def warm_workers() -> Iterator[dict[str, str]]:
    """Run the warm process, unless one runs, and give the variables that lead Ray's workers to it.

    A machine with GPUs has none: an import may start CUDA, which does not survive a fork.
    """
    if _running or ask_gpus("name"):
        yield _running[0] if _running else {}
        return
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        address, variables = f"{folder}/socket", {}
        with contextlib.ExitStack() as stack:
            # The path may be too long for a socket. The workers then start in the usual way.
            with contextlib.suppress(OSError):
                listener.bind(address)
                listener.listen()
                stack.enter_context(_server(listener))
                paths = filter(None, [str(_HERE / "hook"), os.environ.get("PYTHONPATH")])
                variables = {"PYTHONPATH": os.pathsep.join(paths), "MERGE_SERVICE_WARM": address}
            listener.close()
            _running.append(variables)
            stack.callback(_running.clear)
            yield variables


@contextlib.contextmanager
def _server(listener: socket.socket) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-P", _HERE / "server.py", str(listener.fileno())],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[listener.fileno()],
        # A rank sets torch's threads for itself. NumPy's would be started at the import.
        env={"OMP_NUM_THREADS": "1", **os.environ},
        process_group=0,
    ) as server:
        try:
            yield
        finally:
            server.kill()
