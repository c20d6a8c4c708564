"""Policies of about 1,300 weights for control tasks, and Acrobot's robustness by ES-OVI's alpha.

It needs the `brax` extra.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from acrobot import Acrobot
from brax import envs
from trials import COLOURS, grid, interval, parser_for, print_table, save, stacked, start, worded

from optimizers import ALGORITHMS

ALPHAS = [0.0, 0.25, 0.5, 0.75, 1.0]
NOISES = {"parameter": [0.1, 0.3], "action": [0.5, 2.0], "observation": [0.2, 0.6]}
Settings = list[dict[str, Any]]


class Task:
    """A policy has two hidden layers of 32 units."""

    def __init__(self, name: str, steps: int) -> None:
        self.env = Acrobot() if name == "acrobot" else envs.get_environment(name, backend="spring")
        self._steps = steps
        widths = [self.env.observation_size, 32, 32, self.env.action_size]
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(widths)]
        self.dims = sum(rows * columns for rows, columns in self._shapes)
        # [run, candidate]. The candidates of a run start their episodes alike.
        self.rewards = jax.jit(jax.vmap(jax.vmap(self.reward, (None, 0))))

    def act(self, weights: jax.Array, signal: jax.Array) -> jax.Array:
        for rows, columns in self._shapes:
            layer, weights = (
                weights[: rows * columns].reshape(rows, columns),
                weights[rows * columns :],
            )
            signal = jnp.tanh(signal @ layer[:-1] + layer[-1])
        return signal

    def reward(self, key: jax.Array, weights: jax.Array, **noise: float) -> jax.Array:
        def disturbed(kind: str, key: jax.Array, values: jax.Array) -> jax.Array:
            return (
                values + noise[kind] * jax.random.normal(key, values.shape)
                if kind in noise
                else values
            )

        key_start, key_weights, key_steps = jax.random.split(key, 3)
        weights = disturbed("parameter", key_weights, weights)

        def step(carried: Any, keys: jax.Array) -> tuple[Any, jax.Array]:
            state, is_going = carried
            action = self.act(weights, disturbed("observation", keys[0], state.obs))
            state = self.env.step(state, jnp.clip(disturbed("action", keys[1], action), -1, 1))
            return (state, is_going & (state.done == 0)), jnp.where(is_going, state.reward, 0)

        first = (self.env.reset(key_start), True)
        return jax.lax.scan(step, first, jax.random.split(key_steps, (self._steps, 2)))[1].sum()


def train(name: str, setting: dict[str, Any], task: Task, size: tuple[int, int, int]) -> Any:
    """Each seed's best reward in each generation, and its last mean."""
    seeds, population, generations = size
    arguments = {"memory": 100} if name == "adapol" else {}
    algorithm = made(name, population, task.dims, **arguments)
    params, keys = (
        stacked(algorithm, [setting], seeds),
        jax.random.split(jax.random.key(0), (generations + 1, 3, seeds)),
    )
    x = 0.1 * jax.vmap(lambda key: jax.random.normal(key, (population, task.dims)))(keys[0, 0])
    state = jax.vmap(partial(start, algorithm))(keys[0, 1], x, -task.rewards(keys[0, 2], x), params)
    bests = []
    for key_ask, key_score, key_tell in keys[1:]:
        x, state = jax.vmap(algorithm.ask)(key_ask, state, params)
        rewards = task.rewards(key_score, x)
        state, _ = jax.vmap(algorithm.tell)(key_tell, x, -rewards, state, params)
        bests.append(np.nanmax(rewards, axis=1))
    return np.transpose(bests), state.mean


@cache
def made(name: str, population: int, dims: int, **arguments: Any) -> Any:
    return ALGORITHMS[name](population, jnp.zeros(dims), **arguments)


def grids(full: bool) -> dict[str, Settings]:
    sigmas, half = [0.01, 0.03, 0.1, 0.3] if full else [0.05, 0.2], [0.5]
    if not full:
        return {
            "es": [{"sigma": s, "learning_rate": 3.5 * s**2} for s in sigmas],
            "es_ovi": [{"sigma": s, "learning_rate": s**2} for s in sigmas],
            **{name: grid(sigma=sigmas) for name in ("ovi", "sep_cma_es", "cbo", "adapol")},
            **{
                name: grid(sigma=sigmas, kappa=[10.0], attraction=half) for name in ("pcbo", "ccbo")
            },
        }
    kernels = grid(sigma=sigmas, kappa=[0.1, 1.0, 10.0, 100.0], attraction=half)
    return {
        "es": grid(sigma=sigmas, learning_rate=[1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1]),
        "es_ovi": grid(sigma=[*sigmas, 1.0], learning_rate=[5e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01]),
        "ovi": grid(sigma=[0.001, 0.003, *sigmas, 1.0]),
        "sep_cma_es": grid(sigma=[0.1, 0.3, 1.0]),
        "cbo": grid(sigma=sigmas, attraction=[0.001, 0.1, 0.2, 0.3, 0.5]),
        "adapol": grid(sigma=[0.001, 0.003, *sigmas]),
        "pcbo": kernels,
        "ccbo": kernels,
    }


def compare(tasks: dict[str, Task], size: tuple[int, int, int], full: bool, out: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(tasks), figsize=(4.2 * len(tasks), 3), squeeze=False)
    last = max(1, size[2] // 10)
    rows = {name: [name] for name in grids(full)}
    for axes, (title, task) in zip(panels[0], tasks.items(), strict=True):
        for colour, (name, settings) in zip(COLOURS, grids(full).items(), strict=True):
            runs = (train(name, setting, task, size)[0] for setting in settings)
            bests = max(runs, key=lambda each: each[:, -last:].mean())
            rows[name].append(worded(bests[:, -last:].mean(axis=1), 1))
            mean, low, high = interval(bests)
            axes.plot(mean, color=colour, label=name, linewidth=1.2)
            axes.fill_between(range(len(mean)), low, high, color=colour, alpha=0.15, linewidth=0)
        axes.set(title=title, xlabel="generation")
    panels[0, 0].set_ylabel("best reward")
    panels[0, -1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    print_table(["Method", *tasks], rows.values())
    save(figure, out / "control.png")


def robustness(task: Task, size: tuple[int, int, int]) -> None:
    """Of the last mean, over 64 episodes."""
    noises = [{}, *({kind: level} for kind, levels in NOISES.items() for level in levels)]
    episodes = jax.random.split(jax.random.key(1), 64)
    tests: list[Callable[[jax.Array], jax.Array]] = [
        jax.jit(
            jax.vmap(lambda w, n=n: jax.vmap(lambda key: task.reward(key, w, **n))(episodes).mean())
        )
        for n in noises
    ]
    rows = []
    for alpha in ALPHAS:
        _, means = train(
            "es_ovi", {"alpha": alpha, "sigma": 0.2, "learning_rate": 0.04}, task, size
        )
        rows.append([alpha, *(worded(test(means), 0) for test in tests)])
    titles = [" ".join(f"{kind} noise {level}" for kind, level in each.items()) for each in noises]
    print_table(["alpha", "no noise", *titles[1:]], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="+")
    arguments = parser.parse_args()
    full = arguments.full
    names = arguments.tasks or ["acrobot", "reacher", *(["hopper", "halfcheetah"] if full else [])]
    steps = {"acrobot": 200}
    tasks = {name: Task(name, 500 if full else steps.get(name, 50)) for name in names}
    # Seeds, population, generations.
    compare(tasks, (10, 256, 1000) if full else (5, 32, 40), full, arguments.out)
    if "acrobot" in tasks:
        robustness(tasks["acrobot"], (20, 256, 1000) if full else (10, 32, 60))


if __name__ == "__main__":
    main()
