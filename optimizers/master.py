"""The master update (MU) of Ackermann and Peluchetti, 2026.

[1] Bridging Spherical Black-Box Optimizers, https://arxiv.org/abs/2606.25761

    x_i <- (1 - lambda) x_i + lambda m_i + sigma s(x_i - m_i) eps_i
    m_i  = sum_j w_ij x_j,   w_ij proportional to Psi(F(x_j)) K_ij

A method is a choice of fitness transform (Psi), interaction (K), transport (lambda) and noise (s).
Fitness is minimised, as everywhere in evosax.
"""

import jax
import jax.numpy as jnp
from evosax.algorithms.base import Params as BaseParams
from flax import struct
from jax.typing import ArrayLike


@struct.dataclass
class Params(BaseParams):
    """What every method of the family can be told.

    With `scale_beta`, `beta` is divided by the standard deviation of the generation's fitness,
    which makes the method blind to the scale of the objective. Particles are clipped to
    [`lower`, `upper`].
    """

    sigma: float = 0.4
    beta: float = 1.0
    scale_beta: bool = True
    lower: float = -jnp.inf
    upper: float = jnp.inf


def replace_failures(fitness: jax.Array) -> jax.Array:
    """Let NaN and +inf count as the worst finite fitness, and -inf as the best."""
    finite = jnp.isfinite(fitness)
    worst = jnp.max(fitness, where=finite, initial=-jnp.inf)
    best = jnp.min(fitness, where=finite, initial=jnp.inf)
    replaced = jnp.where(finite, fitness, jnp.where(jnp.isneginf(fitness), best, worst))
    return jnp.where(finite.any(), replaced, 0.0)


def log_weights(fitness: jax.Array, params: Params) -> jax.Array:
    """The fitness transform, log Psi = -beta F, up to a constant. Tied fitness weighs equally."""
    fitness = replace_failures(fitness)
    # The floor keeps a masked consensus defined when all of its particles are hopeless.
    fixed = jnp.maximum(-params.beta * (fitness - fitness.min()), -1e30)
    # The spread is taken of numbers in [0, 1], whose squares can neither overflow nor vanish.
    shrunk = jnp.where(jnp.abs(fitness).max() > 1e30, fitness * 1e-10, fitness)
    excess = shrunk - shrunk.min()
    tied = excess.max() == 0
    unit = excess / jnp.where(tied, 1.0, excess.max())
    scaled = -params.beta * unit / jnp.where(tied, 1.0, unit.std())
    return jnp.where(params.scale_beta, scaled, fixed)


def consensus(
    particles: jax.Array, log_weights: jax.Array, log_interaction: ArrayLike = 0.0
) -> jax.Array:
    """The consensus point m for each row of log K; with the default K = 1, the one global point."""
    weights = jax.nn.softmax(log_weights + log_interaction, axis=-1)
    return jnp.matmul(weights, particles, precision="highest")


def move(
    key: jax.Array,
    particles: jax.Array,
    targets: jax.Array,
    params: Params,
    attraction: ArrayLike = 1.0,
    distance_noise: ArrayLike = False,
) -> jax.Array:
    """Pull each particle towards its consensus point by `attraction` (lambda), and add noise.

    `attraction` and `distance_noise` hold one value, or a column with one for each particle.
    """
    distance = jnp.linalg.norm(particles - targets, axis=-1, keepdims=True)
    scale = params.sigma * jnp.where(distance_noise, distance, 1.0)
    noise = scale * jax.random.normal(key, particles.shape)
    moved = (1 - attraction) * particles + attraction * targets + noise
    return jnp.clip(moved, params.lower, params.upper)
