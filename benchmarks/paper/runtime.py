"""The time of one generation, at a population of 256 and with random fitness."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms import Open_ES
from trials import parser_for, print_table, start

from optimizers import ALGORITHMS

POPULATION = 256


def timer(kind: Any, dims: int, generations: int) -> Callable[[], float]:
    """Seconds a generation, in one compiled loop."""
    algorithm = kind(POPULATION, jnp.zeros(dims))
    params, key = algorithm.default_params, jax.random.key(0)
    x = jax.random.normal(key, (POPULATION, dims))
    first = start(algorithm, key, x, x[:, 0], params)

    def step(carried: Any, key: jax.Array) -> tuple[Any, None]:
        (state, _), (key_ask, key_score, key_tell) = carried, jax.random.split(key, 3)
        x, state = algorithm.ask(key_ask, state, params)
        fitness = jax.random.uniform(key_score, (POPULATION,))
        # The population is carried, so that no method is spared making it.
        return (algorithm.tell(key_tell, x, fitness, state, params)[0], x), None

    run = jax.jit(lambda state: jax.lax.scan(step, (state, x), jax.random.split(key, generations)))
    jax.block_until_ready(run(first))

    def measure() -> float:
        began = time.perf_counter()
        jax.block_until_ready(run(first))
        return (time.perf_counter() - began) / generations

    return measure


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 50, 1000, 5000])
    parser.add_argument("--methods", nargs="+", default=list(ALGORITHMS))
    arguments = parser.parse_args()
    kinds = {"Open_ES": Open_ES, **{name: ALGORITHMS[name] for name in arguments.methods}}
    rows = {name: [name] for name in kinds}
    for dims in arguments.dims:
        generations = 1000 if arguments.full else max(4, min(200, 20_000 // dims))
        timers = {
            name: timer(
                kind, dims, generations if arguments.full or name != "cma_es" else 2 + 1000 // dims
            )
            for name, kind in kinds.items()
            if arguments.full or name != "cma_es" or dims <= 1000
        }
        # In turns, so that a change in the machine's speed falls on all alike.
        rounds = [
            {n: each() for n, each in timers.items()} for _ in range(10 if arguments.full else 7)
        ]
        for name, row in rows.items():
            if name not in timers:
                row.append("not run")
                continue
            ratio = statistics.median(each[name] / each["Open_ES"] for each in rounds)
            milliseconds = 1000 * statistics.median(each[name] for each in rounds)
            row.append(f"{milliseconds:.3g} ms" if name == "Open_ES" else f"{ratio:.2f}")
    print_table(["Method", *(f"{dims:,} dimensions" for dims in arguments.dims)], rows.values())


if __name__ == "__main__":
    main()
