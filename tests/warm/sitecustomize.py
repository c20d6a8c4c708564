"""A process that Ray starts as a worker hands its place to a fork of server.py, and waits."""

import json
import os
import socket
import sys

if len(sys.orig_argv) > 1 and sys.orig_argv[1].endswith("default_worker.py"):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(os.environ["WARM_WORKERS"])
        socket.send_fds(server, [b"!"], [1, 2])
        start = [sys.orig_argv[1:], dict(os.environ), os.path.abspath(".")]  # noqa: PTH100
        server.sendall(json.dumps(start).encode() + b"\n")
        server.recv(1)
    os._exit(0)
