"""The paper's identities between its methods, and their agreement with other packages."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cbx.dynamics.pdyn import compute_consensus_default
from cbx.dynamics.polarcbo import Gaussian_kernel, compute_polar_consensus
from evosax.algorithms import Open_ES
from evosax.algorithms.population_based import diffusion_evolution
from evosax.core import fitness_shaping
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optimizers import ALGORITHMS, CBO, CCBO, CH, ES, ESOVI, OVI, PCBO, DiffusionEvolution
from optimizers.diffusion import schedule

SIZE, DIMS = 12, 3
SOLUTION, MEAN = jnp.zeros(DIMS), jnp.array([0.5, -1.0, 2.0])
KEYS = jax.random.split(jax.random.key(0), 8)
START = jax.random.normal(jax.random.key(1), (SIZE, DIMS))


def loss(x):
    return jnp.square(x - 1).sum(axis=-1) + jnp.sin(3 * x[..., 0])


@cache
def made(kind, **arguments):
    return kind(SIZE, SOLUTION, **arguments)


def trajectory(algorithm, start=START, keys=KEYS, **settings):
    params = algorithm.default_params.replace(**settings)
    given = (start, loss(start)) if hasattr(algorithm, "get_population") else (MEAN,)

    def step(state, key):
        x, state = algorithm.ask(key, state, params)
        return algorithm.tell(key, x, loss(x), state, params)[0], x

    return jax.lax.scan(step, algorithm.init(KEYS[0], *given, params), keys)[1]


def test_ovi_and_ch_give_the_same_trajectory():
    of_ovi = trajectory(made(OVI))
    assert_allclose(trajectory(made(CH), of_ovi[0], KEYS[1:]), of_ovi[1:], atol=1e-5)


@pytest.mark.parametrize("size", [SIZE, SIZE + 1])
def test_es_as_a_master_update_is_the_gradient_step(size):
    algorithm, sigma, rate = ES(size, SOLUTION), 0.3, 0.02
    params = algorithm.default_params.replace(sigma=sigma, learning_rate=rate, shaping="raw")
    x, state = algorithm.ask(KEYS[0], algorithm.init(KEYS[0], MEAN, params), params)
    gradient = loss(x) @ ((x - MEAN) / sigma) / (size * sigma)
    mean = algorithm.tell(KEYS[1], x, loss(x), state, params)[0].mean
    assert_allclose(mean, MEAN - rate * gradient, atol=1e-5)


@pytest.mark.parametrize(
    ("shaping", "theirs", "factor"),
    [
        ("raw", fitness_shaping.identity_fitness_shaping_fn, 1),
        ("standardised", fitness_shaping.standardize_fitness_shaping_fn, 1),
        # The paper divides ranks by N, and evosax by N - 1.
        ("rank", fitness_shaping.centered_rank_fitness_shaping_fn, (SIZE - 1) / SIZE),
    ],
)
def test_es_is_evosaxs_open_es_with_plain_sgd(shaping, theirs, factor):
    open_es = Open_ES(SIZE, SOLUTION, True, optax.sgd(0.05 * factor), lambda _: 0.3, theirs)
    ours = trajectory(made(ES), sigma=0.3, learning_rate=0.05, shaping=shaping)
    assert_allclose(ours, trajectory(open_es), atol=1e-4)


def test_es_ovi_is_es_at_0_ovi_at_1_and_their_mix_between():
    of_es = trajectory(made(ES), learning_rate=0.16, shaping="standardised")
    of_ovi = trajectory(made(OVI, antithetic=True))
    assert_allclose(trajectory(made(ESOVI), alpha=0.0), of_es, atol=1e-5)
    assert_allclose(trajectory(made(ESOVI), alpha=1.0), of_ovi, atol=1e-5)
    mixed = trajectory(made(ESOVI), alpha=0.25)
    assert_allclose(mixed[1], 0.75 * of_es[1] + 0.25 * of_ovi[1], atol=1e-5)


@pytest.mark.parametrize("distance_noise", [False, True])
def test_pcbo_of_infinite_bandwidth_and_ccbo_of_one_cluster_are_cbo(distance_noise):
    of_cbo = trajectory(made(CBO), distance_noise=distance_noise)
    wide = trajectory(made(PCBO), distance_noise=distance_noise, kappa=jnp.inf)
    lone = trajectory(made(CCBO, num_clusters=1), distance_noise=distance_noise)
    assert_allclose([wide, lone], [of_cbo, of_cbo], atol=1e-4)
    assert not np.allclose(trajectory(made(PCBO), distance_noise=distance_noise, kappa=1.0), of_cbo)


def consensus_points(algorithm, **settings):
    """Where the particles go with full attraction and no noise, at beta 2."""
    fixed = {"sigma": 0.0, "attraction": 1.0, "beta": 2.0, "scale_beta": False}
    params = algorithm.default_params.replace(**fixed | settings)
    state = algorithm.init(KEYS[0], START, loss(START), params)
    return algorithm.ask(KEYS[1], state, params)[0], state


def test_ccbos_low_rank_interaction_gives_its_consensus_points():
    points, state = consensus_points(made(CCBO, num_clusters=3), kappa=1.5)
    assignments, psi = np.exp(state.clusters.log_assignments), np.exp(-2 * loss(START))
    interaction = (assignments / (psi @ assignments)) @ assignments.T
    assert np.linalg.matrix_rank(interaction, tol=1e-5 * interaction.max()) <= 3
    assert_allclose((interaction * psi) @ START, points, atol=1e-4)
    assert_allclose(assignments @ state.clusters.centres, points, atol=1e-5)


def test_consensus_points_are_those_of_cbx():
    x, energy, beta = np.float64(START)[None], np.float64(loss(START))[None], np.full((1, 1), 2.0)
    theirs, _ = compute_consensus_default()(energy, x, beta)
    assert_allclose(consensus_points(made(CBO))[0], theirs[0].repeat(SIZE, axis=0), atol=1e-5)
    kernel = Gaussian_kernel(kappa=0.8).neg_log(x[:, None], x[:, :, None])
    theirs, _ = compute_polar_consensus(energy, x, kernel, alpha=beta[..., None])
    assert_allclose(consensus_points(made(PCBO), kappa=0.8)[0], theirs[0], atol=1e-4)


@pytest.mark.parametrize("stochasticity", [0.0, 0.7])
def test_a_step_of_diffusion_evolution_is_evosaxs_ddim_step(stochasticity):
    algorithm, x = made(DiffusionEvolution), START - START.mean(axis=0)
    settings = {"sigma": 1.0, "scale_beta": False, "stochasticity": stochasticity}
    params = algorithm.default_params.replace(generations=10, **settings)
    state = algorithm.init(KEYS[0], x, loss(x), params).replace(generation_counter=4)
    now, then = schedule(0.4), schedule(0.5)
    denoised = diffusion_evolution.estimate_x_0(x, x, jnp.exp(loss(x).min() - loss(x)), now)
    theirs = diffusion_evolution.ddim_step(KEYS[1], x, denoised, now, then, stochasticity)
    assert_allclose(algorithm.ask(KEYS[1], state, params)[0], theirs, atol=1e-3)


def test_sigma_decays_by_its_factor_with_each_generation():
    constant, decayed = (trajectory(made(OVI), sigma_decay=each) for each in (1.0, 0.5))
    ratios = decayed.std(axis=1).mean(axis=1) / constant.std(axis=1).mean(axis=1)
    assert_allclose(ratios, 0.5 ** np.arange(8), rtol=1e-3)


def told(name, x, fitness):
    """The mean after one generation, and any clusters' centres."""
    algorithm = made(ALGORITHMS[name])
    params = algorithm.default_params
    given = (START, loss(START)) if hasattr(algorithm, "get_population") else (MEAN,)
    state = algorithm.init(KEYS[0], *given, params)
    if isinstance(algorithm, CCBO):
        # What a particle carries goes with it, wherever it stands in the list.
        order = jnp.argmin(jnp.abs(x[:, None] - START).sum(axis=-1), axis=1)
        moved = state.clusters.replace(log_assignments=state.clusters.log_assignments[order])
        state = state.replace(clusters=moved, clustered=state.clustered[order])
    state = algorithm.tell(KEYS[1], x, fitness, state, params)[0]
    return [state.mean, *(state.clusters.centres if name == "ccbo" else [])]


@pytest.mark.parametrize("name", ALGORITHMS)
@settings(max_examples=15)
@given(st.permutations(range(SIZE)), st.permutations(range(SIZE)), st.integers(-1000, 1000))
def test_neither_the_order_of_particles_nor_a_shift_of_fitness_matters(name, scores, order, shift):
    fitness, order = np.float32(scores) ** 2, np.array(order)
    changed = told(name, START[order], fitness[order] + shift)
    assert_allclose(changed, told(name, START, fitness), atol=1e-4)
