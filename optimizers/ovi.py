"""Optimization via Integration (Andrieu, Chopin, Fincato and Gerber, 2024).

As a master update: exponential weights, one global consensus, full attraction, constant noise.
"""

import jax
import jax.numpy as jnp
from evosax.algorithms.distribution_based.base import DistributionBasedAlgorithm
from evosax.algorithms.distribution_based.base import State as BaseState
from flax import struct

from optimizers import master
from optimizers.master import Params


@struct.dataclass
class State(BaseState):
    pass


class OVI(DistributionBasedAlgorithm):
    """Sample around a mean, and move the mean to the samples' consensus."""

    @property
    def _default_params(self) -> Params:
        return Params()

    def _init(self, key: jax.Array, params: Params) -> State:
        unknown = jnp.full((self.num_dims,), jnp.nan)
        return State(
            mean=unknown, best_solution=unknown, best_fitness=jnp.inf, generation_counter=0
        )

    def _ask(self, key: jax.Array, state: State, params: Params) -> tuple[jax.Array, State]:
        means = jnp.broadcast_to(state.mean, (self.population_size, self.num_dims))
        return master.move(key, means, means, params), state

    def _tell(
        self,
        key: jax.Array,
        population: jax.Array,
        fitness: jax.Array,
        state: State,
        params: Params,
    ) -> State:
        mean = master.consensus(population, master.log_weights(fitness, params))
        updated: State = state.replace(mean=mean)
        return updated
