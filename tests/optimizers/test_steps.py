"""Each step against the paper's equations, written out in float64 NumPy with N x N matrices.

Only the random draws are taken from JAX, by the key that the step was given.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optimizers import CCBO, OVI, AdaPol, SchedPol, adapol, clusters

N, D, C = 18, 5, 3
SETTINGS = {"sigma": 0.3, "attraction": 0.4, "kappa": 1.5, "alpha": 2.0}


def objective(x):
    x = np.asarray(x, float)
    return np.sin(3 * x).sum(axis=1) + (x**2).sum(axis=1)


def psi(fitness, beta=None):
    return np.exp(-(1 / fitness.std() if beta is None else beta) * fitness)


def master_update(x, weights, interaction, attraction, sigma, key, by_distance=False):
    a = weights[None, :] * interaction
    m = (a / a.sum(axis=1, keepdims=True)) @ x
    s = np.linalg.norm(x - m, axis=1, keepdims=True) if by_distance else 1
    eps = np.asarray(jax.random.normal(key, x.shape))
    return (1 - attraction) * x + attraction * m + sigma * s * eps


def cluster_update(x, weights, p, centres):
    r = (p / p.max(axis=1, keepdims=True)) ** SETTINGS["alpha"]
    k = np.array([[np.exp(-np.sum((xi - c) ** 2) / (2 * 1.5**2)) for c in centres] for xi in x])
    p = r * k / (r * k).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):  # the equations give an empty cluster no centre
        return p, np.array([(p[:, c] * weights) @ x / (p[:, c] @ weights) for c in range(C)])


def cluster_interaction(p, weights):
    return (p / (weights @ p)) @ p.T


def unpack(state):
    return np.exp(np.asarray(state.log_assignments, float)), np.asarray(state.centres, float)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=2e-4)


def start(kind, **settings):
    algorithm = kind(N, jnp.zeros(D), num_clusters=C)
    params = algorithm.default_params.replace(**SETTINGS, **settings)
    x = np.random.default_rng(0).normal(size=(N, D))
    return algorithm, params, x, algorithm.init(jax.random.key(9), x, objective(x), params)


@pytest.mark.parametrize("beta", [None, 0.7])
def test_ovi_moves_its_mean_to_the_weighted_average_of_its_samples(beta):
    algorithm = OVI(N, jnp.zeros(D))
    params = algorithm.default_params.replace(sigma=0.3, beta=beta or 1.0, scale_beta=not beta)
    mean = np.linspace(-1, 1, D)
    state = algorithm.init(jax.random.key(0), mean, params)
    for key in jax.random.split(jax.random.key(1), 5):
        x, state = algorithm.ask(key, state, params)
        close(x, mean + 0.3 * np.asarray(jax.random.normal(key, (N, D))))
        state, _ = algorithm.tell(key, x, objective(x), state, params)
        mean = np.average(x, axis=0, weights=psi(objective(x), beta))
        close(state.mean, mean)


@pytest.mark.parametrize(("beta", "by_distance"), [(None, False), (0.7, False), (None, True)])
def test_ccbo_is_the_master_update_with_the_low_rank_interaction(beta, by_distance):
    algorithm, params, x, state = start(
        CCBO, beta=beta or 1.0, scale_beta=not beta, distance_noise=by_distance
    )
    p, centres = unpack(state.clusters)
    for key in jax.random.split(jax.random.key(1), 5):
        weights = psi(objective(x), beta)
        interaction = cluster_interaction(p, weights)
        expected = master_update(x, weights, interaction, 0.4, 0.3, key, by_distance)
        x, state = algorithm.ask(key, state, params)
        close(x, expected)
        x = np.asarray(x, float)
        state, _ = algorithm.tell(key, x, objective(x), state, params)
        p, centres = cluster_update(x, psi(objective(x), beta), p, centres)
        close(unpack(state.clusters)[0], p)
        close(algorithm.get_centres(state), centres)
        assert state.labels.tolist() == p.argmax(axis=1).tolist()


def test_clusters_are_seeded_on_distinct_members_with_assignments_that_sum_to_one():
    x = jnp.arange(N, dtype=float)[:, None]
    for seed in range(5):
        p, centres = unpack(clusters.seed(jax.random.key(seed), x, C, members=x[:, 0] >= N - 5))
        assert len(set(centres[:, 0])) == C
        assert centres.min() >= N - 5
        close(p.sum(axis=1), 1)


def test_schedpol_is_ovi_until_the_switch_and_ccbo_on_fresh_clusters_after_it():
    algorithm, params, x, state = start(SchedPol, ovi_generations=3)
    p = centres = None
    for generation, key in enumerate(jax.random.split(jax.random.key(1), 6), start=1):
        weights = psi(objective(x))
        if generation < 3:
            expected = master_update(x, weights, np.ones((N, N)), 1.0, 0.3, key)
        else:
            expected = master_update(x, weights, cluster_interaction(p, weights), 0.4, 0.3, key)
        x, state = algorithm.ask(key, state, params)
        close(x, expected)
        x = np.asarray(x, float)
        state, _ = algorithm.tell(key, x, objective(x), state, params)
        if generation == 2:
            p, centres = unpack(clusters.seed(key, jnp.asarray(x), C))
        if generation >= 2:
            p, centres = cluster_update(x, psi(objective(x)), p, centres)
        assert (state.labels == clusters.NO_CLUSTER).tolist() == [generation < 3] * N


def test_adapol_steps_each_strategy_on_its_own_particles_and_shares_them_by_success():
    algorithm, params, x, state = start(AdaPol)
    history = np.asarray(state.success_rates, float)
    counts = set()
    for key in jax.random.split(jax.random.key(1), 20):
        before = np.asarray(state.clustered)
        p, centres = unpack(state.clusters)
        eps = 0.3 * np.asarray(jax.random.normal(key, (N, D)))
        expected = np.where(before[:, None], 0.6 * x + 0.4 * p @ centres, state.mean) + eps
        x, state = algorithm.ask(key, state, params)
        close(x, expected)
        x = np.asarray(x, float)
        fitness = objective(x)
        state, _ = algorithm.tell(key, x, fitness, state, params)

        weights = psi(fitness)
        close(state.mean, np.average(x[~before], axis=0, weights=weights[~before]))
        p, centres = cluster_update(x[before], weights[before], p[before], centres)
        close(unpack(state.clusters)[0][before], p)
        alive = p.sum(axis=0) > 1e-30
        close(state.clusters.centres[alive], centres[alive])

        top = fitness < np.median(fitness)
        history = np.vstack([[top[~before].mean(), top[before].mean()], history[:14]])
        count = round(N * history[:, 1].sum() / history.sum())
        assert state.clustered.sum() == count
        assert (state.clustered != before).sum() == abs(count - before.sum())
        counts.add(count)
    assert len(counts) > 2


@pytest.mark.parametrize("loser_is_clustered", [True, False])
def test_adapol_gives_an_emptied_strategy_a_third_back(loser_is_clustered):
    algorithm, params, x, state = start(AdaPol)
    sizes = []
    for key in jax.random.split(jax.random.key(1), 18):
        x, state = algorithm.ask(key, state, params)
        loses = (state.clustered == loser_is_clustered).astype(float)
        state, _ = algorithm.tell(key, x, loses, state, params)
        sizes.append(int((state.clustered == loser_is_clustered).sum()))
    refill = sizes.index(1) + sizes.count(1)
    assert min(sizes) == 1
    assert sizes[refill] == N // 3
    assert sizes[refill + 1] >= N // 3 - 1


def test_adapol_favours_neither_strategy_when_all_scores_tie():
    clustered = jnp.arange(N) < N // 2
    keys = jax.random.split(jax.random.key(0), 200)
    rates = jax.vmap(lambda key: adapol.success_rates(key, jnp.zeros(N), clustered, 0.5))(keys)
    np.testing.assert_allclose(rates.mean(axis=0), 0.5, atol=0.03)
