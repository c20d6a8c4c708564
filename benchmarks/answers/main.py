"""Test score against answers generated: `auto` beside the searches on fixed questions.

It takes about half an hour on two cores. Given again, it goes on where it was.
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
from runs import BUDGETS, FIXED, FULL, GOAL, STARTS, WITHOUT, curve_of, lab_of

sys.path.append(str(Path(__file__).parents[1] / "paper"))
from trials import COLOURS, interval, print_table, save, worded

Curves = dict[tuple[str, str, str], np.ndarray]  # by family, method and start: [seed, point, 2]
CASES = list(itertools.product(CURRICULA, STARTS))
METHODS = ["auto", *FIXED]


def run_all(folder: Path, seeds: int) -> Curves:
    for family in CURRICULA:
        lab_of(family, folder)
    keys = list(itertools.product(CURRICULA, [*METHODS, *WITHOUT], STARTS))
    runs = [(*key, seed) for key in keys for seed in range(seeds)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        curves = list(pool.map(partial(curve_of, folder), *zip(*runs, strict=True)))
    return {key: np.array(curves[at * seeds :][:seeds]) * [1, 100] for at, key in enumerate(keys)}


def print_tables(curves: Curves) -> None:
    def scores(method: str, point: int) -> list[np.ndarray]:
        return [curves[family, method, start][:, point, 1] for family, start in CASES]

    header, goal = [f"{family}, {start}" for family, start in CASES], BUDGETS.index(GOAL)
    points = [("auto", at) for at in range(len(BUDGETS))] + [(method, -1) for method in FIXED]
    rows = []
    for method, point in points:
        answers = np.mean([curves[family, method, start][:, point, 0] for family, start in CASES])
        rows.append([method, f"{answers:,.0f}", *(worded(s, 1) for s in scores(method, point))])
    print_table(["Search", "Answers", *header], rows)

    rows = []
    for method in [FULL, *WITHOUT]:
        leads = np.subtract(scores(method, -1), scores("auto", goal))
        rows.append([method, *(worded(each, 1) for each in leads)])
    print_table([f"Lead over auto at {GOAL:,} answers", *header], rows)


def draw(curves: Curves, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, len(CURRICULA), figsize=(11, 6), sharex=True, sharey="col")
    for axes, (family, start) in zip(panels.T.flat, CASES, strict=True):
        for colour, method in zip(COLOURS, METHODS, strict=True):
            answers, scores = curves[family, method, start].transpose(2, 0, 1)
            x, (mean, low, high) = answers.mean(axis=0), interval(scores)
            axes.plot(x, mean, "o-", color=colour, label=method, ms=3, lw=1 + (method == "auto"))
            axes.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)
        axes.axvline(GOAL, color="#999999", linestyle=":")
        axes.set(title=f"{family}, start {start}", xscale="log")
    figure.supxlabel("answers generated", y=0.03)
    figure.supylabel("test accuracy, %", x=0.07)
    panels[0, -1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/answers"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    arguments = parser.parse_args()
    curves = run_all(arguments.folder, arguments.seeds)
    print_tables(curves)
    draw(curves, arguments.out / "answers.png")


if __name__ == "__main__":
    main()
