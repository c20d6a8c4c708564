"""Ray clusters of several nodes, in a network of their own that has only loopback."""

import contextlib
import ctypes
import http.server
import os
import secrets
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pytest

from workers.cluster.launcher import confined_environment

_CLONE_NEWNET = 0x40000000
JOIN = [sys.executable, str(Path(__file__).with_name("ray_node.py"))]


class _Stub(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response(200)
        self.end_headers()


@contextlib.contextmanager
def private_network(home):
    """Move this thread, and all it starts, to a new network. Gives Ray's environment there."""
    libc = ctypes.CDLL(None)
    with Path("/proc/thread-self/ns/net").open() as usual:
        if libc.unshare(_CLONE_NEWNET):
            pytest.skip("a private network needs root: `sudo make test-clusters`")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            # `ray start` reports once that its statistics are off.
            with http.server.HTTPServer(("127.0.0.1", 0), _Stub) as stub:
                threading.Thread(target=stub.serve_forever, daemon=True).start()
                home.mkdir(exist_ok=True)
                try:
                    yield confined_environment(home) | {
                        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{stub.server_port}",
                        "RAY_AUTH_TOKEN": secrets.token_hex(16),
                        "MERGE_SERVICE_TOKEN": "key",
                        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
                    }
                finally:
                    stub.shutdown()
        finally:
            assert libc.setns(usual.fileno(), _CLONE_NEWNET) == 0


def hiding(*folders):
    """A prefix for a command that is to find these folders empty."""
    mounts = "".join(f"mount -t tmpfs none '{folder}' && " for folder in folders)
    return ["unshare", "--mount", "sh", "-c", mounts + 'exec "$@"', "sh"]


def service_client():
    headers = {"Authorization": "Bearer key"}
    return httpx.Client(
        base_url="http://127.0.0.1:8000", headers=headers, timeout=90, trust_env=False
    )


def is_up(client):
    with contextlib.suppress(httpx.TransportError):
        return client.get("/healthz").is_success
