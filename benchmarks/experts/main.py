"""Merge three LoRA experts of SmolLM2-135M, and compare the ways to choose the weights.

    python benchmarks/experts/main.py --data DATA --out runs/experts

DATA holds clinc150.json, clinc150_domains.json, banking77_train.csv and e2e_dev.csv as published.
It takes about two hours on two cores. Given again, it goes on where it was.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from tasks import TASKS, write_tables
from training import train_expert

sys.path.append(str(Path(__file__).parents[1]))
from contenders import CONTENDERS, Bench
from smollm2 import make_base

from merge_service.cli import quiet_libraries

_RESAMPLES = 4000


def measured(bench: Bench, name: str) -> dict:
    """Choose a contender's merge and test it, unless that has been done."""
    path = bench.folder / "rows" / f"{name}.json"
    if not path.exists():
        row = CONTENDERS[name](bench)
        outcome = bench.test(row["weights"], row.get("merge", {}))
        row |= {key: getattr(outcome, key) for key in ("score", "interval", "task_scores")}
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(row | {"right": outcome.question_scores}))
    return json.loads(path.read_text())


def lead(row: dict, other: dict) -> str:
    """The difference in points, with a 95% interval from resampling the same questions for both."""
    differences = 100 * np.subtract(row["right"], other["right"])
    draws = np.random.default_rng(0).choice(differences, (_RESAMPLES, len(differences)))
    low, high = np.percentile(draws.mean(axis=1), [2.5, 97.5])
    return f"{differences.mean():.1f} ({low:.1f} to {high:.1f})"


def print_table(rows: dict[str, dict]) -> None:
    header = ["Merge", "Answers", *TASKS, "All, with 95% interval", "`auto`'s lead", "Seconds"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name, row in rows.items():
        low, high = np.multiply(row["interval"], 100)
        cells = [
            name,
            f"{row.get('answers', 0):,}",
            *(f"{100 * s:.0f}" for s in row["task_scores"]),
        ]
        cells.append(f"{100 * row['score']:.1f} ({low:.1f} to {high:.1f})")
        cells.append(lead(rows["auto"], row) if "auto" in rows and name != "auto" else "")
        cells.append(f"{row['seconds']:.0f}" if "seconds" in row else "")
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/experts"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    arguments = parser.parse_args()
    folder = arguments.out.absolute()
    quiet_libraries()
    write_tables(arguments.data, folder, arguments.seed)
    base = make_base(folder / "base")
    for task in TASKS:
        train_expert(base, folder / "expert" / f"{task}.jsonl", folder / task, arguments.seed)
    bench = Bench(folder, arguments.seed, arguments.threads)
    print_table({name: measured(bench, name) for name in arguments.only})


if __name__ == "__main__":
    main()
