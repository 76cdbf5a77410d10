"""Draws follow the posterior on every path: walks inside and outside jit, and a pass for each draw."""

import jax
import numpy as np
import pytest
from scipy import stats

import jspn
from tests import oracles

KEY, NAN = jax.random.key(1), np.nan


def nested_products():
    shared = jspn.Product(
        [jspn.Product([jspn.Bernoulli(0, 0.3)]), jspn.Sum([jspn.Indicator(1, 0), jspn.Bernoulli(1, 1)])]
    )
    both = [jspn.Product([shared, jspn.Product([jspn.Bernoulli(2, p), jspn.Bernoulli(3, p)])]) for p in (0.1, 0.8)]
    return jspn.Product([jspn.Sum([*both, jspn.Sum(both[::-1], [0, 2])], [1, 0.5, 0.2])])


WAYS = {
    "walks": lambda model, evidence: jspn.sample(*model, KEY, 9000, evidence),
    "traced walks": lambda model, evidence: jax.jit(lambda e: jspn.sample(*model, KEY, 9000, e))(evidence),
    "traced passes": lambda model, evidence: jax.jit(lambda e: jspn.sample(*model, KEY, 30, e))(
        np.tile(evidence, (300, 1))
    ).reshape(9000, 2, 4),
    "passes": lambda model, evidence: jspn.sample(*model, KEY, 30, np.tile(evidence, (300, 1))).reshape(9000, 2, 4),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("root", [nested_products(), oracles.random_dag(10, (2,) * 4), oracles.hidden_chain(4, 5)])
def test_draws_follow_the_posterior(root, way):
    evidence = np.array([[NAN] * 4, [NAN, NAN, 1, NAN]])
    draws = np.asarray(WAYS[way](jspn.build(root), evidence))
    for own, known in zip(draws.swapaxes(0, 1), evidence, strict=True):
        rows, p = oracles.posterior(root, (2,) * 4, known)
        counts = (own[:, None] == rows).all(2).sum(0)
        assert stats.chisquare(counts[p > 0], 9000 * p[p > 0]).pvalue > 1e-4
    assert abs(stats.pearsonr(draws[:, 0].sum(1), draws[:, 1].sum(1)).statistic) < 0.04


def test_a_draw_has_the_gradient_of_its_leaf():
    circuit, params = jspn.build(jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 9, 1)], [1, 3]))
    gradient = jax.grad(lambda p: jspn.sample(circuit, p, KEY, 4000).mean())(params)
    oracles.assert_close(gradient.leaves["Gaussian"]["mean"], [0.25, 0.75], 0.03)


MIXED = jspn.Sum([jspn.Product([jspn.Gaussian(0, k, 1), jspn.Poisson(1, k), jspn.Bernoulli(2, k / 4)]) for k in (1, 3)])


@pytest.mark.parametrize(
    ("root", "count", "rows"),
    [(MIXED, 700, 2), (MIXED, 3, 5), (oracles.hidden_chain(9, 3), 2100, 1), (nested_products(), 1, 9000)],
)
def test_a_key_gives_the_same_draws_inside_jit(root, count, rows):
    model = jspn.build(root)
    evidence = np.full((rows, model.circuit.num_variables), NAN, np.float32)
    evidence[::2, 2] = 1
    inside = jax.jit(lambda evidence: jspn.sample(*model, KEY, count, evidence))(evidence)
    oracles.assert_close(inside, jspn.sample(*model, KEY, count, evidence))


@pytest.mark.parametrize(
    "make_key", [jax.random.key, jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")]
)
def test_draws_are_independent_across_variables_samples_and_neighbouring_keys(make_key):
    coins = jspn.build(
        jspn.Product(jspn.Sum([jspn.Categorical(v, half) for half in np.repeat(np.eye(2), 4, 1)]) for v in range(16))
    )
    draws = np.array([jspn.sample(*coins, make_key(seed), 2000) for seed in range(8)], int)
    for axis in range(3):
        first, second = (np.moveaxis(draws, axis, 0)[start::2].ravel() for start in (0, 1))
        assert stats.chisquare(np.bincount(8 * first + second, minlength=64)).pvalue > 1e-4
    assert len(np.unique(draws.reshape(-1, 16), axis=0)) == 16_000
