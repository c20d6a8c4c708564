"""`merge-service serve`: the coordinator behind its REST routes."""

import os
import socket
import sys
from pathlib import Path

import uvicorn

from merge_service.home import Home
from workers.errors import InputError
from workers.launcher import joined_ray, local_ray


def serve(folder: Path, host: str, port: int, ray_address: str | None = None) -> None:
    ray = joined_ray(ray_address) if ray_address else local_ray()
    with Home(folder) as home, _listen(host, port) as listener, ray:
        # They import Ray, which must wait for the launcher.
        from merge_service.api import create_app
        from merge_service.coordinator import Coordinator

        given = os.environ.get("MERGE_SERVICE_TOKEN", "").strip()
        with Coordinator(home, can_grow=bool(ray_address)) as coordinator:
            app = create_app(coordinator, given or home.token())
            name = f"[{host}]" if ":" in host else host
            print(
                f"Serving on http://{name}:{listener.getsockname()[1]} with the token in "
                f"{'MERGE_SERVICE_TOKEN' if given else home.token_file}",
                file=sys.stderr,
            )
            config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5)
            uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error.strerror}): choose another --host or --port."
        ) from None
