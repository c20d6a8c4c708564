"""Forks the shared Ray's workers from a process that has imported torch and the rest once.

A rank otherwise spends some seconds importing, and the tests start dozens. Tests that run the
installed command have a Ray of their own, whose workers start in the usual way.
"""

import contextlib
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

HERE = Path(__file__).parent


@contextlib.contextmanager
def warm_workers():
    """The variables under which a Ray's workers find sitecustomize.py beside this file."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/socket")
        listener.listen()
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]):
            yield {"PYTHONPATH": str(HERE), "WARM_WORKERS": f"{folder}/socket"}


def _become_worker(connection):
    """Take the place of the process at the other end, and live no longer than it does."""
    _, (stdout, stderr), _, _ = socket.recv_fds(connection, 1, 2)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    sys.argv, environment, folder = json.loads(connection.makefile().readline())
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    os.setpgid(0, 0)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    threading.Thread(target=lambda: (connection.recv(1), os._exit(1)), daemon=True).start()
    runpy.run_path(sys.argv[0], run_name="__main__")


def _serve(listener):
    gc.disable()
    import transformers.models.mistral.modeling_mistral  # noqa: F401

    import workers.rank  # noqa: F401

    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            try:
                _become_worker(connection)
            finally:
                os._exit(0)
        connection.close()
    os._exit(0)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
