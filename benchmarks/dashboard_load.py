"""How soon each view of a job with 76,800 candidates is drawn, in a browser with an empty cache."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from big_store import add_big_job, served
from browser import chromium

from merge_service.cli import quiet_libraries
from merge_service.client import Client

# What is drawn last in each view.
DRAWN = {
    "optima": ".marks",
    "recipes": ".heat",
    "progress": ".chart.low .columns",
    "population": ".frame .point",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=600, help="of 128 candidates")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    quiet_libraries()
    with tempfile.TemporaryDirectory() as home:
        job_id = add_big_job(Path(home), arguments.generations)
        with served(Path(home)) as (url, token), chromium() as browser:
            report = Path(home, "report.html")
            pages = {view: (f"{url}/#/jobs/{job_id}/{view}", last) for view, last in DRAWN.items()}
            for name, (address, last) in {**pages, "report": (report.as_uri(), ".marks")}.items():
                if name == "report":
                    report.write_text(Client(url, token).report(job_id), encoding="utf-8")
                    name = f"report of {report.stat().st_size / 1e6:.1f} MB"
                seconds = []
                for _ in range(arguments.repeats):
                    page = browser.new_page()
                    page.add_init_script(f"localStorage.setItem('token', '{token}')")
                    began = time.perf_counter()
                    page.goto(address, wait_until="commit")
                    page.wait_for_function("last => document.querySelector(last)", arg=last)
                    page.evaluate(
                        "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"
                    )
                    seconds.append(time.perf_counter() - began)
                    page.close()
                median, slowest = statistics.median(seconds), max(seconds)
                print(f"{name}: median {median:.2f} s, slowest {slowest:.2f} s")


if __name__ == "__main__":
    main()
