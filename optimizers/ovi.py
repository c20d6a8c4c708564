"""Optimization via Integration (Andrieu, Chopin, Fincato and Gerber, 2024).

As a master update: exponential weights, one global consensus, full attraction, constant noise.
ES and ES-OVI extend this class, and differ in their weights alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms.distribution_based.base import DistributionBasedAlgorithm
from evosax.algorithms.distribution_based.base import State as BaseState
from evosax.types import Solution
from flax import struct

from optimizers import master


@struct.dataclass
class State(BaseState):
    pass


class OVI(DistributionBasedAlgorithm):
    """Sample around a mean, and move the mean to the samples' consensus."""

    def __init__(
        self, population_size: int, solution: Solution, antithetic: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(population_size, solution, **kwargs)
        self.antithetic = antithetic

    @property
    def _default_params(self) -> master.Noise:
        return master.Params()

    def _init(self, key: jax.Array, params: master.Noise) -> State:
        unknown = jnp.full((self.num_dims,), jnp.nan)
        return State(
            mean=unknown, best_solution=unknown, best_fitness=jnp.inf, generation_counter=0
        )

    def _ask(self, key: jax.Array, state: State, params: master.Noise) -> tuple[jax.Array, State]:
        means = jnp.broadcast_to(state.mean, (self.population_size, self.num_dims))
        params = params.at(state.generation_counter)
        return master.move(key, means, means, params, antithetic=self.antithetic), state

    def _tell(
        self, key: jax.Array, population: jax.Array, fitness: jax.Array, state: State, params: Any
    ) -> State:
        mean = self._consensus(key, population, fitness, state.mean, params)
        updated: State = state.replace(mean=mean)
        return updated

    def _consensus(
        self, key: jax.Array, particles: jax.Array, fitness: jax.Array, mean: jax.Array, params: Any
    ) -> jax.Array:
        return master.consensus(particles, master.log_weights(key, fitness, params))
