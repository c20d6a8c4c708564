"""Where ES, OVI and ES-OVI settle on the Rosenbrock function, as sigma and alpha vary."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from trials import COLOURS, grid, interval, optimize, parser_for, print_table, save, stacked, worded

from optimizers import ESOVI

SIGMAS = [0.05, 0.1, 0.2, 0.3, 0.5]
ALPHAS = [0.0, 0.25, 0.5, 0.75, 1.0]
SEEDS = 10


def rosenbrock(_: jax.Array, x: jax.Array) -> jax.Array:
    return (1 - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2


def settle(settings: list[dict[str, Any]], population: int, generations: int) -> np.ndarray:
    """[setting, seed, coordinate]: the mean's place, over the last quarter of a run from (1, 1)."""
    algorithm = ESOVI(population, jnp.zeros(2))

    def run(params: Any, key: jax.Array) -> jax.Array:
        x = jnp.ones((population, 2))
        _, means = optimize(algorithm, params, rosenbrock, key, x, generations, lambda s, _: s.mean)
        place: jax.Array = means[-generations // 4 :].mean(axis=0)
        return place

    keys = jnp.concatenate([jax.random.split(jax.random.key(0), SEEDS)] * len(settings))
    places = jax.jit(jax.vmap(run))(stacked(algorithm, settings, SEEDS), keys)
    return np.asarray(places).reshape(len(settings), SEEDS, 2)


def main() -> None:
    import matplotlib.pyplot as plt

    arguments = parser_for(__doc__).parse_args()
    size = (256, 100_000) if arguments.full else (128, 8000)
    # ES at a rate that is stable in the valley. A mix of the two gradients takes that rate too.
    rate = 5e-4
    raw = {"shaping": "raw", "learning_rate": rate}
    methods = {
        "ES": raw | {"alpha": 0.0},
        "OVI, beta 1": raw | {"alpha": 1.0, "scale_beta": False},
        "OVI, scaled beta": raw | {"alpha": 1.0},
    }
    settings = [each | sigma for each in methods.values() for sigma in grid(sigma=SIGMAS)]
    for alpha in ALPHAS:
        # Our alpha mixes steps, and OVI's is sigma^2 times its gradient.
        share = alpha * rate / 0.3**2
        mix = {"alpha": share, "learning_rate": (1 - alpha) * rate / (1 - share)}
        settings.append(raw | mix | {"sigma": 0.3, "scale_beta": False})
    places = settle(settings, *size)
    by_sigma = places[: -len(ALPHAS), :, 0].reshape(len(methods), len(SIGMAS), SEEDS)
    by_alpha = places[-len(ALPHAS) :, :, 0]
    exact = [smoothed_minimum(sigma) for sigma in SIGMAS]
    rows = [[name, *map(worded, each)] for name, each in zip(methods, by_sigma, strict=True)]
    rows.append(["ES's objective, exactly", *(f"{each:.2f}" for each in exact)])
    print_table(["x at sigma", *map(str, SIGMAS)], rows)
    print_table(["x at alpha", *map(str, ALPHAS)], [["ES-OVI, sigma 0.3", *map(worded, by_alpha)]])

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True)
    lines = [(left, SIGMAS, *each) for each in zip(methods, by_sigma, COLOURS, strict=False)]
    for axes, x, name, values, colour in [*lines, (right, ALPHAS, None, by_alpha, COLOURS[3])]:
        mean, low, high = interval(values.T)
        axes.plot(x, mean, "o-", color=colour, label=name, markersize=4)
        axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    left.set(xlabel="sigma", ylabel="x (1 is the minimum, 0 the flat valley)")
    right.set(xlabel="alpha of ES-OVI, at sigma 0.3")
    left.legend(frameon=False)
    save(figure, arguments.out / "rosenbrock.png")


def smoothed_minimum(sigma: float) -> float:
    """Along y = x^2 + sigma^2, it is (1 - x)^2 + 400 sigma^2 x^2, and a constant."""
    return 1 / (1 + 400 * sigma**2)


if __name__ == "__main__":
    main()
