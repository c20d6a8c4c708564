"""An Acrobot as a Brax environment, since Brax no longer has one.

Two links hang from a pivot, and only the joint between them is driven. The equations of motion and
their constants are Sutton's (1996). The torque is continuous, and the reward is the tip's height.
"""

import jax
import jax.numpy as jnp
from brax.envs.base import Env, State

_GRAVITY, _SECONDS, _TORQUE = 9.8, 0.05, 4.0


def _rates(state: jax.Array, torque: jax.Array) -> jax.Array:
    first, second, first_speed, second_speed = state
    coupling = 1.25 + 0.5 * jnp.cos(second)
    inertia = 3.5 + jnp.cos(second)
    on_second = 0.5 * _GRAVITY * jnp.sin(first + second)
    swirl = 0.5 * jnp.sin(second) * second_speed * (second_speed + 2 * first_speed)
    on_first = on_second + 1.5 * _GRAVITY * jnp.sin(first) - swirl
    driven = (
        torque + coupling / inertia * on_first - 0.5 * first_speed**2 * jnp.sin(second) - on_second
    )
    second_rate = driven / (1.25 - coupling**2 / inertia)
    first_rate = -(coupling * second_rate + on_first) / inertia
    return jnp.stack([first_speed, second_speed, first_rate, second_rate])


class Acrobot(Env):
    observation_size, action_size, backend = 6, 1, "equations"

    def reset(self, rng: jax.Array) -> State:
        return self._observed(jax.random.uniform(rng, (4,), minval=-0.1, maxval=0.1))

    def step(self, state: State, action: jax.Array) -> State:
        now, torque = state.pipeline_state, _TORQUE * jnp.clip(action[0], -1, 1)
        halfway = now + _SECONDS / 2 * _rates(now, torque)
        limits = jnp.array([jnp.inf, jnp.inf, 4 * jnp.pi, 9 * jnp.pi])
        return self._observed(jnp.clip(now + _SECONDS * _rates(halfway, torque), -limits, limits))

    def _observed(self, state: jax.Array) -> State:
        angles, speeds = state[:2], state[2:]
        observation = jnp.concatenate([jnp.cos(angles), jnp.sin(angles), speeds / 4])
        height = -jnp.cos(angles[0]) - jnp.cos(angles.sum())
        return State(state, observation, (2 + height) / 4, jnp.zeros(()))
