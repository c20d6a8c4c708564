"""How soon the client commands end, and how soon a busy service answers status and list."""

import argparse
import http.client
import os
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from big_store import COMMAND, add_big_job, served

from merge_service.cli import quiet_libraries
from merge_service.client import Client
from merge_service.demo import JOB_FILE
from merge_service.job_file import load_job


def time_commands(url: str, token: str, job_id: str, repeats: int) -> None:
    environment = os.environ | {"MERGE_SERVICE_URL": url, "MERGE_SERVICE_TOKEN": token}
    commands = {
        "--help": ["--help"],
        "jobs": ["jobs"],
        "status": ["status", job_id],
        "result": ["result", job_id],
        "cancel": ["cancel", job_id],
        "submit, repeated": ["submit", str(JOB_FILE), "--idempotency-key", "0"],
    }
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, arguments in commands.items():
            began = time.perf_counter()
            subprocess.run([COMMAND, *arguments], env=environment, check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - began)
    for name, times in seconds.items():
        print(f"{name}: median {statistics.median(times):.2f} s, slowest {max(times):.2f} s")


def time_requests(url: str, token: str, routes: list[str], clients: int, seconds: float) -> None:
    """Each client asks again as soon as it has its answer."""
    end = time.monotonic() + seconds
    times: dict[str, list[float]] = {route: [] for route in routes}

    def ask() -> None:
        connection = http.client.HTTPConnection(url.removeprefix("http://"))
        while time.monotonic() < end:
            for route in routes:
                began = time.perf_counter()
                connection.request("GET", route, headers={"Authorization": f"Bearer {token}"})
                response = connection.getresponse()
                assert response.status == 200, response.read()
                response.read()
                times[route].append(1000 * (time.perf_counter() - began))

    with ThreadPoolExecutor(clients) as threads:
        for asking in [threads.submit(ask) for _ in range(clients)]:
            asking.result()
    for route, each in times.items():
        p95 = statistics.quantiles(each, n=20)[-1]
        print(f"{route}: median {statistics.median(each):.0f} ms, p95 {p95:.0f} ms, of {len(each)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=600, help="of 128 candidates")
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--repeats", type=int, default=11)
    arguments = parser.parse_args()
    quiet_libraries()
    with tempfile.TemporaryDirectory() as home:
        big = add_big_job(Path(home), arguments.generations)
        with served(Path(home)) as (url, token):
            client = Client(url, token)
            for key in range(8):
                client.cancel(client.submit(JOB_FILE, str(key)).id)
            time.sleep(10)  # for their workers to be gone
            time_commands(url, token, big, arguments.repeats)

            job = load_job(JOB_FILE).model_dump()
            job["optimizer"]["generations"] = 10_000
            running = client.submit(job).id
            while (before := client.status(running).evaluations) < 100:
                time.sleep(0.5)
            routes = [f"/v1/jobs/{running}", f"/v1/jobs/{big}", "/v1/jobs"]
            time_requests(url, token, routes, arguments.clients, arguments.seconds)
            print(f"Meanwhile it scored {client.status(running).evaluations - before} candidates.")


if __name__ == "__main__":
    main()
