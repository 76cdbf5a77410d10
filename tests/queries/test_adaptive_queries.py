"""Queries on adaptive columns, and quantiles and events on any, against enumeration and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jspn
from jspn import Gaussian, Interval, Poisson, Product, Sum
from tests.oracles import assert_close

NAN = np.nan
GRIDS = [np.arange(-60.0, 80), np.arange(-600, 900) / 10, np.arange(2.0)]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=600)
    visits = rng.integers(3, size=600) + 2 * group
    return np.column_stack([visits, np.where(rng.random(600) < 0.3, 0, rng.gamma(2 + visits).round(1)), group])


@pytest.fixture(scope="module")
def model(rows):
    return jspn.learn_spn(rows, variables="adaptive", min_rows=200)


@pytest.fixture(scope="module")
def joint(model):
    """The probability of every row on the grids."""
    x = np.stack(np.meshgrid(*GRIDS, indexing="ij"), axis=-1)
    return 0.1 * np.exp(np.asarray(jspn.log_prob(*model, x.reshape(-1, 3)), float)).reshape(x.shape[:-1])


def test_the_model_sums_to_one_and_marginalises(model, joint):
    assert_close(joint.sum(), 1)
    assert_close(
        np.exp(jspn.log_prob(*model, [[3, NAN, 1], [9, NAN, NAN]])) / [joint[63, :, 1].sum(), joint[69].sum()],
        [1, 1],
        1e-4,
    )


def test_moments_marginals_and_quantiles(model, joint):
    given = joint[:, :, 1] / joint[:, :, 1].sum()
    margins, evidence = [given.sum(1), given.sum(0)], [NAN, NAN, 1]
    means = [margin @ grid for margin, grid in zip(margins, GRIDS, strict=False)]
    centred = np.stack(np.meshgrid(GRIDS[0] - means[0], GRIDS[1] - means[1], indexing="ij"))
    assert_close(jspn.mean(*model, evidence), [*means, 1], 1e-4)
    assert_close(jspn.covariance(*model, evidence)[:2, :2], np.einsum("iab,jab,ab->ij", centred, centred, given), 1e-3)
    assert_close(jspn.marginals(*model, evidence)[0], margins[0][60:65])
    for q in (0.01, 0.2, 0.5, 0.93):
        expected = [grid[np.searchsorted(margin.cumsum(), q)] for margin, grid in zip(margins, GRIDS, strict=False)]
        assert_close(jspn.quantile(*model, q, evidence), [*expected, 1])


def test_information(model, joint):
    assert_close(jspn.entropy(*model).value, stats.entropy(joint.ravel()) + np.log(0.1), 1e-3)
    pair = joint.sum(2)
    independent = np.outer(pair.sum(1), pair.sum(0))
    assert_close(jspn.mutual_information(*model, 0, 1).value, stats.entropy(pair.ravel(), independent.ravel()), 1e-4)


def test_the_most_probable_row_of_a_deterministic_model(rows):
    model = jspn.chow_liu(rows[:, :2], variables="adaptive")
    every = np.stack(np.meshgrid(GRIDS[0][60:65], GRIDS[1][600:], indexing="ij"), axis=-1).reshape(-1, 2)
    assert_close(jspn.log_prob(*model, jspn.mpe(*model)), jspn.log_prob(*model, every).max())


def test_events_and_draws_given_them(model, joint):
    event = {0: [1, 3], 1: Interval(0.25, 2.5)}
    inside = joint * np.isin(GRIDS[0], [1, 3])[:, None, None] * ((GRIDS[1] > 0.25) & (GRIDS[1] <= 2.5))[None, :, None]
    assert_close(np.exp(jspn.event_log_prob(*model, event)), inside.sum())
    assert jspn.event_log_prob(*model, event, [2, NAN, NAN]) == -np.inf
    for expected, given in [(joint, None), (inside / inside.sum(), event)]:
        drawn = jspn.sample(*model, jax.random.key(0), 8000, event=given)
        counts = np.histogramdd(drawn, [np.append(grid, grid[-1] + 1) - 0.01 for grid in GRIDS])[0]
        assert not counts[expected == 0].any()
        assert abs((counts / 8000 - expected).sum(2).cumsum(0).cumsum(1)).max() < 0.02
    with pytest.raises(jspn.DataError, match="probability zero"):
        jspn.sample(*model, jax.random.key(0), 1, [NAN, 7.0, NAN], event=event)


def test_training_reports_likelihoods_of_values(model, rows):
    result = jspn.fit(jspn.cccp(model.circuit), model.params, rows, max_iter=2, progress=False)
    assert_close(result.history.train[0], np.mean(jspn.log_prob(*model, rows)))
    assert result.history.train[-1] > result.history.train[0]
    assert_close(jspn.log_value(*model, rows[:5], engine="reference"), jspn.log_value(*model, rows[:5]))


def test_jit_gives_the_same_answers(model):
    x = np.array([[1, 2.3, NAN], [NAN, 55.0, 1], [9, NAN, 0]])

    def answers(params, x):
        key, circuit = jax.random.key(0), model.circuit
        drawn = jspn.sample(circuit, params, key, 20), jspn.sample(circuit, params, key, 2, x)
        return jspn.log_prob(circuit, params, x), jspn.quantile(circuit, params, 0.3, x), *drawn

    for traced, eager in zip(jax.jit(answers)(model.params, jnp.asarray(x)), answers(model.params, x), strict=True):
        assert_close(traced, eager, 1e-4)


def test_a_posynomial_has_the_density_within_bins(model):
    weights = np.exp(np.asarray(model.params.log_weights, float))
    assert_close(np.log(jspn.posynomial(*model, [1, 2.3, 0])(weights)), jspn.log_value(*model, [1, 2.3, 0]))


@pytest.fixture(scope="module")
def parametric():
    return jspn.build(
        Sum([Product([Gaussian(0, mean, 1.0), Poisson(1, rate)]) for mean, rate in [(0, 2), (5, 30)]], [1, 3])
    )


@pytest.mark.slow
def test_quantiles_of_parametric_leaves(parametric):
    for q in (0.001, 0.3, 0.9):
        real, count = jspn.quantile(*parametric, q)
        assert_close(stats.norm.cdf(real, [0, 5]) @ [0.25, 0.75], q)
        below = stats.poisson.cdf([[count - 1], [count]], [2, 30]) @ [0.25, 0.75]
        assert below[0] < q <= below[1]
    with pytest.raises(ValueError, match="q must be one number between 0 and 1, not 50"):
        jspn.quantile(*parametric, 50)


@pytest.mark.slow
def test_parametric_draws_given_a_rare_event(parametric):
    drawn = jspn.sample(*parametric, jax.random.key(0), 3000, event={0: Interval(low=10), 1: Interval(20, 25)})
    assert stats.kstest(drawn[:, 0], stats.truncnorm(5, np.inf, 5).cdf).pvalue > 1e-3
    probs = stats.poisson.pmf(np.arange(20, 26), 30)
    assert stats.chisquare(np.bincount(drawn[:, 1].astype(int) - 20), 3000 * probs / probs.sum()).pvalue > 1e-3
