"""What the paper's experiments share: running an optimizer, intervals, tables and figures."""

import argparse
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import matplotlib
import numpy as np
from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

matplotlib.use("Agg")
matplotlib.rcParams |= {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}

# Okabe and Ito's.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999"]


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the paper's setting")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    return parser


def grid(**options: Sequence[Any]) -> list[dict[str, Any]]:
    return [dict(zip(options, each, strict=True)) for each in itertools.product(*options.values())]


def stacked(algorithm: Any, settings: Sequence[dict[str, Any]], times: int) -> Any:
    """Parameters for vmap: each of `settings`, so many times in a row."""
    params = [algorithm.default_params.replace(**each) for each in settings]
    return jax.tree.map(lambda *leaves: np.repeat(np.array(leaves), times, axis=0), *params)


def start(algorithm: Any, key: jax.Array, x: jax.Array, fitness: jax.Array, params: Any) -> Any:
    """From a scored population or, for a method that has a mean, from its first member."""
    given = (x, fitness) if isinstance(algorithm, PopulationBasedAlgorithm) else (x[0],)
    return algorithm.init(key, *given, params)


def optimize(
    algorithm: Any,
    params: Any,
    objective: Callable[[jax.Array, jax.Array], jax.Array],
    key: jax.Array,
    x: jax.Array,
    generations: int,
    record: Callable[[Any, jax.Array], Any] = lambda state, fitness: None,
) -> tuple[Any, Any]:
    """The last state, and what `record` makes of each generation. `objective` takes a key first."""

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        key_ask, key_score, key_tell = jax.random.split(key, 3)
        x, state = algorithm.ask(key_ask, state, params)
        fitness = objective(key_score, x)
        state, _ = algorithm.tell(key_tell, x, fitness, state, params)
        return state, record(state, fitness)

    keys = jax.random.split(key, generations + 2)
    return jax.lax.scan(step, start(algorithm, keys[0], x, objective(keys[1], x), params), keys[2:])


def interval(by_seed: Any) -> tuple[Any, Any, Any]:
    """The mean over the first axis, and its bootstrapped 95% interval."""
    values = np.asarray(by_seed)
    draws = np.random.default_rng(0).integers(len(values), size=(2000, len(values)))
    low, high = np.percentile(values[draws].mean(axis=1), [2.5, 97.5], axis=0)
    return values.mean(axis=0), low, high


def worded(by_seed: Any, digits: int = 2) -> str:
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*interval(by_seed), d=digits)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
