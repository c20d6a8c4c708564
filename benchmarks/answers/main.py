"""Test score against answers generated: `auto` beside CMA-ES on all questions.

The toy families take about half an hour of one core, and `--families demo` up to a minute
and a half for each run. Given again, it goes on where it was.
"""

import argparse
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from families import CURRICULA
from runs import DEMO, SETTINGS, lab_of, result_of

sys.path.append(str(Path(__file__).parents[1] / "paper"))
from trials import print_table, worded


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/answers"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--families", nargs="+", choices=[*CURRICULA, DEMO], default=[*CURRICULA])
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=[*SETTINGS])
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    families, names = arguments.families, arguments.only
    for family in CURRICULA.keys() & families:
        lab_of(family, arguments.folder).job()
    runs = list(itertools.product(names, families, range(arguments.seeds)))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.processes, context) as pool:
        found = list(pool.map(partial(result_of, arguments.folder), *zip(*runs, strict=True)))
    results = np.reshape(found, (len(names), len(families), arguments.seeds, 2))
    rows = [
        [name, f"{own[..., 0].mean():,.0f}", *(worded(100 * each[:, 1], 1) for each in own)]
        for name, own in zip(names, results, strict=True)
    ]
    print_table(["Search", "Answers", *families], rows)


if __name__ == "__main__":
    main()
