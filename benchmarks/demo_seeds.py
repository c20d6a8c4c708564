"""Run `merge-service demo` at several seeds, and set the selected merge beside the best baseline.

python benchmarks/demo_seeds.py [SEED ...] [--auto ANSWERS]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from merge_service.demo import JOB_FILE
from merge_service.job_file import load_job
from merge_service.results import Result


def auto_job(seed: int, answers: int, path: Path) -> Path:
    """The demo's job, from the same start."""
    job = load_job(JOB_FILE).model_dump(mode="json")
    job["optimizer"] = {"name": "auto", "init_range": job["optimizer"]["init_range"]}
    del job["train"]["subset"]
    path.write_text(json.dumps(job | {"seed": seed, "budget": {"answers": answers}}))
    return path


def run_demo(seed: int, answers: int | None) -> tuple[Result, float]:
    with tempfile.TemporaryDirectory() as out:
        job = ["demo", "--seed", str(seed)]
        if answers:
            job = ["run", str(auto_job(seed, answers, Path(out, "job.json")))]
        began = time.monotonic()
        command = [sys.executable, "-m", "merge_service", *job, "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.monotonic() - began
        return Result.model_validate_json(Path(out, "result.json").read_bytes()), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=range(5))
    parser.add_argument("--auto", type=int, metavar="ANSWERS", help="search with auto instead")
    arguments = parser.parse_args()
    print("| Seed | Selected merge | Best baseline | Lead | Seconds |\n|---|---|---|---|---|")
    for seed in arguments.seeds:
        result, seconds = run_demo(seed, arguments.auto)
        merge = result.selected.test_score or 0.0
        baseline = max(baseline.test_score or 0.0 for baseline in result.baselines)
        lead = 100 * (merge - baseline)
        print(f"| {seed} | {merge:.1%} | {baseline:.1%} | {lead:.1f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
