from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizers import ALGORITHMS, CCBO, OVI, AdaPol, SchedPol, master


def four_wells(points):
    """Zero at (1, 1), (1, -1), (-1, 1) and (-1, -1), with ridges between them."""
    return jnp.log1p(jnp.square(points**2 - 1).sum(axis=-1))


def optimize(algorithm, params, objective, key, generations, spread):
    key_start, key_init, key_steps = jax.random.split(key, 3)
    shape = (algorithm.population_size, algorithm.num_dims)
    x = jax.random.uniform(key_start, shape, minval=-spread, maxval=spread)
    start = (x[0],) if isinstance(algorithm, OVI) else (x, objective(x))

    def step(state, key):
        key_ask, key_tell = jax.random.split(key)
        x, state = algorithm.ask(key_ask, state, params)
        return algorithm.tell(key_tell, x, objective(x), state, params)[0], x

    state = algorithm.init(key_init, *start, params)
    return jax.lax.scan(step, state, jax.random.split(key_steps, generations))


@pytest.mark.parametrize(
    ("kind", "settings"), [(CCBO, {}), (SchedPol, {"ovi_generations": 2}), (AdaPol, {})]
)
def test_clustered_methods_find_several_optima(kind, settings):
    algorithm = kind(256, jnp.zeros(2), num_clusters=6)
    params = algorithm.default_params.replace(sigma=0.2, kappa=0.1, **settings)

    def centres(key):
        state, _ = optimize(algorithm, params, four_wells, key, generations=40, spread=2)
        return algorithm.get_centres(state)

    runs = np.asarray(jax.vmap(centres)(jax.random.split(jax.random.key(0), 10)))
    found = [len({tuple(centre) for centre in run[four_wells(run) < 0.1].round()}) for run in runs]
    assert min(found) >= 2, found
    assert np.mean(found) >= 3, found


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_method_descends_a_bowl_of_the_papers_dimension(name):
    algorithm = ALGORITHMS[name](128, jnp.zeros(33))
    params = algorithm.default_params.replace(sigma=0.1)

    def bowl(x):
        return jnp.square(x - 1).sum(axis=-1)

    state, _ = optimize(algorithm, params, bowl, jax.random.key(0), generations=150, spread=0.1)
    assert state.best_fitness < bowl(jnp.zeros(33)) / 10


@pytest.mark.parametrize("name", ALGORITHMS)
def test_particles_stay_finite_and_within_bounds_through_ties_failures_and_empty_clusters(name):
    algorithm = ALGORITHMS[name](8, jnp.zeros(3))
    params = algorithm.default_params.replace(lower=-0.2, upper=0.5)

    def hostile(x):
        return jnp.select([x[:, 0] > 0.45, x[:, 1] > 0.45], [jnp.nan, jnp.inf], 0.0)

    _, history = optimize(algorithm, params, hostile, jax.random.key(0), 300, spread=0.1)
    assert (history.min(), history.max()) == (np.float32(-0.2), np.float32(0.5))


@pytest.mark.parametrize("kind", [CCBO, SchedPol, AdaPol])
def test_solutions_may_be_pytrees_and_steps_are_pure(kind):
    algorithm = kind(6, {"a": jnp.zeros(2), "b": jnp.zeros((2, 3))}, num_clusters=2)
    params, key = algorithm.default_params, jax.random.key(0)
    population = {"a": jax.random.normal(key, (6, 2)), "b": jax.random.normal(key, (6, 2, 3))}
    state = algorithm.init(key, population, jnp.arange(6.0), params)
    first, second = (algorithm.ask(key, state, params)[0] for _ in range(2))
    np.testing.assert_array_equal(first["b"], second["b"])
    assert algorithm.get_centres(state)["b"].shape == (2, 2, 3)


def test_more_clusters_than_particles_are_refused():
    with pytest.raises(ValueError, match="between 1 and the population size"):
        CCBO(3, jnp.zeros(2), num_clusters=4)


@jax.jit
def shares(fitness, scale_beta=True):
    return jax.nn.softmax(master.log_weights(fitness, master.Params(scale_beta=scale_beta)))


@given(st.lists(st.floats(width=32), min_size=6, max_size=6), st.booleans())
def test_any_fitness_gives_weights_that_favour_the_fitter(fitness, scale_beta):
    fitness = np.float32(fitness)
    weights = np.asarray(shares(fitness, scale_beta))
    assert weights.sum() == pytest.approx(1, abs=1e-5)
    assert (np.diff(weights[np.argsort(fitness)]) <= 1e-6).all()


@given(
    st.lists(st.integers(0, 64), min_size=6, max_size=6), st.integers(-99, 99), st.integers(-60, 60)
)
def test_scaled_beta_ignores_the_offset_and_scale_of_the_fitness(fitness, offset, exponent):
    fitness = np.float32(fitness)
    moved = (fitness + offset) * np.float32(2.0**exponent)
    np.testing.assert_allclose(shares(moved), shares(fitness), atol=1e-5)


def test_the_example_in_the_docs_finds_the_optima():
    page = (Path(__file__).parents[2] / "docs" / "optimizers.md").read_text()
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    centres = np.asarray(names["centres"])
    assert len({tuple(centre) for centre in centres[four_wells(centres) < 0.1].round()}) >= 3
