"""The 24 BBOB functions, with each method tuned for each function on a grid, and ten seeds."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.problems import MetaBBOBProblem, bbob_fns
from trials import COLOURS, grid, interval, parser_for, print_table, save, stacked, start, worded

from optimizers import ALGORITHMS

SEEDS, BATCH = 10, 6  # settings at once: one shape for all, so that a function is compiled once
FLOOR = 1e-6  # about what float32 can tell from the optimum
Settings = list[dict[str, Any]]


def quick_grids(generations: int) -> dict[str, Settings]:
    """The paper's steps of 0.01 and less go nowhere in a hundred generations."""
    sigmas, shapings = [0.1, 0.5, 2.0], ["raw", "rank"]
    usual = grid(shaping=shapings, sigma=sigmas, sigma_decay=[1.0, 0.001 ** (1 / generations)])
    rates = {"raw": 0.01, "rank": 4.0}
    with_rate = [
        each | {"learning_rate": rates[each["shaping"]] * each["sigma"] ** 2} for each in usual
    ]
    scaled = grid(
        shaping=shapings, sigma=[0.1, 0.25, 0.5], attraction=[0.3, 0.6], distance_noise=[True]
    )
    cma = grid(sigma=sigmas, c_mean=[0.8, 1.0])
    return {
        "es": with_rate,
        "ovi": usual,
        "es_ovi": with_rate,
        "cbo": scaled,
        "cbo, constant noise": usual,
        "pcbo": [each | {"kappa": 2.0} for each in scaled],
        "adapol": usual,
        "diffusion": grid(
            shaping=shapings, sigma=[0.5, 2.0, 5.0], beta=[1.0, 5.0], generations=[generations]
        ),
        "cma_es": cma,
        "sep_cma_es": cma,
    }


def full_grids(generations: int) -> dict[str, Settings]:
    sigmas = [0.0001, 0.0003, 0.001, 0.003, 0.01]
    rates, attractions = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3], [0.001, 0.1, 0.2, 0.3, 0.5]
    usual = partial(grid, shaping=["raw", "rank"], sigma_decay=[1.0, 0.01 ** (1 / generations)])
    cma = grid(sigma=sigmas, c_mean=[0.8, 0.9, 1.0, 1.1, 1.2])
    return {
        "es": usual(sigma=sigmas, learning_rate=rates),
        "ovi": usual(sigma=sigmas, beta=[0.5, 0.75, 1.0, 1.25, 1.5]),
        "es_ovi": usual(sigma=sigmas, learning_rate=rates),
        "cbo": usual(sigma=sigmas, attraction=attractions, distance_noise=[True]),
        "cbo, constant noise": usual(sigma=sigmas, attraction=attractions),
        "pcbo": usual(
            sigma=sigmas[::2], attraction=attractions, kappa=[1.0, 2.0, 5.0], distance_noise=[True]
        ),
        "adapol": usual(sigma=[0.001, 0.003, 0.01, 0.03, 0.1, 0.3]),
        "diffusion": grid(
            shaping=["raw", "rank"],
            stochasticity=sigmas,
            beta=[1 / temperature for temperature in (0.6, 0.7, 0.8, 0.9, 1.0)],
            sigma=[3.0],
            generations=[generations],
        ),
        "cma_es": cma,
        "sep_cma_es": cma,
    }


def objective(name: str, dims: int) -> Callable[[jax.Array], jax.Array]:
    """The distance from the optimum's value. Each seed has its own shift and rotation."""
    noiseless = {"noise_model_names": ["noiseless"], "use_stabilization": False}
    problem = MetaBBOBProblem([name], dims, dims, noiseless)
    key = jax.random.key(0)
    instances = jax.vmap(problem.sample_params)(jax.random.split(key, SEEDS))

    def one(x: jax.Array, instance: Any) -> jax.Array:
        instance = instance.replace(fn_id=0, f_opt=0.0, num_dims=dims)
        fitness: jax.Array = problem.eval(key, x, problem.init(key, instance), instance)[0]
        return fitness

    def score(x: jax.Array) -> jax.Array:
        by_seed = x.reshape(BATCH, SEEDS, -1, dims).swapaxes(0, 1)
        fitness = jax.vmap(one)(by_seed.reshape(SEEDS, -1, dims), instances)
        return fitness.reshape(SEEDS, BATCH, -1).swapaxes(0, 1).reshape(BATCH * SEEDS, -1)

    return jax.jit(score)


@cache
def compiled(name: str, population: int, dims: int) -> tuple[Any, Any, Any]:
    algorithm = ALGORITHMS[name.partition(",")[0]](population, jnp.zeros(dims))

    def begin(key: jax.Array, x: jax.Array, fitness: jax.Array, params: Any) -> Any:
        keys = jax.random.split(key, 3)
        return keys[0], *algorithm.ask(
            keys[1], start(algorithm, keys[2], x, fitness, params), params
        )

    def step(key: jax.Array, x: jax.Array, fitness: jax.Array, state: Any, params: Any) -> Any:
        keys = jax.random.split(key, 3)
        state, _ = algorithm.tell(keys[2], x, fitness, state, params)
        return keys[0], *algorithm.ask(keys[1], state, params)

    return algorithm, jax.jit(jax.vmap(begin)), jax.jit(jax.vmap(step))


def tuned(
    name: str, settings: Settings, score: Any, shape: tuple[int, int], generations: int
) -> Any:
    """Each seed's best fitness, under the setting whose mean of that is lowest."""
    algorithm, begin, step = compiled(name, *shape)
    first_keys = jnp.concatenate([jax.random.split(jax.random.key(1), SEEDS)] * BATCH)
    first = jnp.tile(
        jax.random.uniform(jax.random.key(2), (SEEDS, *shape), minval=-5, maxval=5), (BATCH, 1, 1)
    )
    found = []
    for shaping in dict.fromkeys(each.get("shaping") for each in settings):
        alike = [
            each | {"lower": -5.0, "upper": 5.0}
            for each in settings
            if each.get("shaping") == shaping
        ]
        for at in range(0, len(alike), BATCH):
            batch = (alike[at : at + BATCH] + alike * BATCH)[:BATCH]
            params = jax.device_put(stacked(algorithm, batch, SEEDS))
            keys, x, state = begin(first_keys, first, score(first), params)
            for _ in range(generations):
                keys, x, state = step(keys, x, score(x), state, params)
            found.extend(np.asarray(state.best_fitness).reshape(BATCH, SEEDS))
    return min(found, key=np.mean)


def main() -> None:
    import matplotlib.pyplot as plt

    parser = parser_for(__doc__)
    parser.add_argument("--dims", type=int, nargs="+")
    arguments = parser.parse_args()
    population, generations = (256, 1000) if arguments.full else (32, 100)
    grids = (full_grids if arguments.full else quick_grids)(generations)
    functions = list(bbob_fns)
    for dims in arguments.dims or ([2, 5, 7, 10, 15, 20] if arguments.full else [2, 10]):
        regrets = []  # [function, method, seed]
        for function in functions:
            score = objective(function, dims)
            regrets.append(
                [tuned(*each, score, (population, dims), generations) for each in grids.items()]
            )
        logs = dict(zip(grids, np.log10(np.maximum(regrets, FLOOR)).swapaxes(0, 1), strict=True))
        report(dims, functions, logs)

        figure, panels = plt.subplots(4, 6, figsize=(12, 7.5), sharey=True, sharex=True)
        for index, (axes, function) in enumerate(zip(panels.flat, functions, strict=True)):
            mean, low, high = interval(np.transpose([each[index] for each in logs.values()]))
            axes.errorbar(
                mean, list(logs), xerr=[mean - low, high - mean], fmt="o", ms=3, color=COLOURS[0]
            )
            axes.set_title(function, fontsize=9)
            axes.grid(axis="y", alpha=0.25)
        panels[0, 0].invert_yaxis()
        figure.supxlabel(
            f"log10 of the distance from the optimum's value, in {dims} dimensions", y=0.04
        )
        save(figure, arguments.out / f"bbob-{dims}.png")


def report(dims: int, functions: list[str], logs: dict[str, np.ndarray]) -> None:
    shown = ["rastrigin", "attractive_sector", "griewank_rosenbrock"]
    rows = [
        [name, worded(each.mean(axis=0), 1), *(worded(each[functions.index(f)], 1) for f in shown)]
        for name, each in logs.items()
    ]
    print_table([f"{dims} dimensions", "All 24", *shown], rows)
    _, lows, highs = zip(
        *(interval((logs["es_ovi"] - logs[n]).T) for n in ("es", "ovi")), strict=True
    )
    for word, wins in (("better", np.max(highs, axis=0) < 0), ("worse", np.min(lows, axis=0) > 0)):
        print(f"ES-OVI is {word} than both ES and OVI on: {', '.join(np.array(functions)[wins])}\n")


if __name__ == "__main__":
    main()
