"""Run `merge-service demo` at several seeds, and set the selected merge beside the best baseline.

python benchmarks/demo_seeds.py [SEED ...]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from merge_service.results import Result


def run_demo(seed: int) -> tuple[Result, float]:
    with tempfile.TemporaryDirectory() as out:
        began = time.monotonic()
        command = [sys.executable, "-m", "merge_service", "demo", "--seed", str(seed), "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.monotonic() - began
        return Result.model_validate_json(Path(out, "result.json").read_bytes()), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=range(5))
    print("| Seed | Selected merge | Best baseline | Lead | Seconds |\n|---|---|---|---|---|")
    for seed in parser.parse_args().seeds:
        result, seconds = run_demo(seed)
        merge = result.selected.test_score or 0.0
        baseline = max(baseline.test_score or 0.0 for baseline in result.baselines)
        lead = 100 * (merge - baseline)
        print(f"| {seed} | {merge:.1%} | {baseline:.1%} | {lead:.1f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
