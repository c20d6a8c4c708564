"""Consensus hopping (Riedl, Klock, Geldhauser and Fornasier, 2024).

As a master update it is OVI, but it starts from a scored population, and not from a mean. The other
particle methods without clusters extend this class.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms.population_based.base import PopulationBasedAlgorithm
from evosax.algorithms.population_based.base import State as BaseState
from evosax.types import Population, Solution
from flax import struct

from optimizers import master


@struct.dataclass
class State(BaseState):
    log_weights: jax.Array  # of `population`
    mean: jax.Array  # the consensus of all


class CH(PopulationBasedAlgorithm):
    """All particles hop to their consensus, and scatter again."""

    @property
    def _default_params(self) -> master.Weighting:
        return master.Params()

    @partial(jax.jit, static_argnames=("self",))
    def init(
        self, key: jax.Array, population: Population, fitness: jax.Array, params: Any
    ) -> State:
        state = super().init(key, population, fitness, params)
        return self._tell(key, state.population, state.fitness, state, params)

    def get_mean(self, state: State) -> Solution:
        return self._unravel_solution(state.mean)

    def _init(self, key: jax.Array, params: Any) -> State:
        size, dims = self.population_size, self.num_dims
        return State(
            population=jnp.full((size, dims), jnp.nan),
            fitness=jnp.full((size,), jnp.inf),
            log_weights=jnp.zeros((size,)),
            mean=jnp.zeros((dims,)),
            best_solution=jnp.full((dims,), jnp.nan),
            best_fitness=jnp.inf,
            generation_counter=0,
        )

    def _ask(self, key: jax.Array, state: State, params: Any) -> tuple[jax.Array, State]:
        params = params.at(state.generation_counter)
        return master.move(key, state.population, state.mean, params), state

    def _tell(
        self, key: jax.Array, population: jax.Array, fitness: jax.Array, state: State, params: Any
    ) -> State:
        log_weights = master.log_weights(key, fitness, params)
        updated: State = state.replace(
            population=population,
            fitness=fitness,
            log_weights=log_weights,
            mean=master.consensus(population, log_weights),
        )
        return updated
