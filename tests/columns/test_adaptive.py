"""Adaptive columns follow what a column holds, and are true distributions."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jspn
from jspn.columns.adaptive import fit_bins
from jspn.columns.kernel_smoothing import KernelSmoother
from tests.oracles import assert_close

# A way to make a column, and the step of its grid.
COLUMNS = {
    "years": (lambda rng, n: rng.integers(1950, 2011, n), 1),
    "codes": (lambda rng, n: rng.choice([200, 301, 404, 500], n), 1),
    "thousands": (lambda rng, n: 1000 * rng.geometric(0.02, n), 1000),
    "mostly zero": (lambda rng, n: np.where(rng.random(n) < 0.8, 0, rng.lognormal(4, 1, n).round(2)), 0.01),
    "cents far out": (lambda rng, n: (1e7 + rng.normal(0, 3, n)).round(2), 0.01),
    "single floats": (lambda rng, n: rng.normal(5, 2, n).round(1).astype(np.float32), 0.1),
    "constant": (lambda rng, n: np.full(n, 2.5), 0.1),
    "skewed": (lambda rng, n: rng.lognormal(0, 2, n), 0),
    "two lumps": (lambda rng, n: rng.normal(size=n) + 1000 * rng.integers(2, size=n), 0),
    "tiny": (lambda rng, n: 1e-12 * rng.normal(size=n), 0),
    "clipped": (lambda rng, n: rng.normal(size=n).clip(-1 / 3, 2 / 3), 0),
}


def fitted(name, count):
    """The cells, their bins, and the probability of each bin."""
    cells = COLUMNS[name][0](np.random.default_rng(count), count).astype(float)
    bins = fit_bins(cells, np.ones(count), 64, 1e-5)
    return cells, bins, np.bincount(bins.locate(cells)[0].astype(int)) / count


@pytest.mark.parametrize("count", [3, 40, 3000])
@pytest.mark.parametrize("name", COLUMNS)
def test_each_bin_is_a_distribution(name, count):
    """By summing over the grid, or by the midpoint rule between the edges and far into the tails."""
    _, bins, _ = fitted(name, count)
    if bins.step:
        reach = 25 * bins.tail_scale
        x = bins.origin + bins.step * np.arange(*np.round(np.array([bins.low - reach, bins.high + reach]) / bins.step))
        widths = np.full(len(x), 1 if bins.is_whole else bins.step)
    else:
        tail = bins.tail_scale * np.geomspace(1e-4, 100, 3000)
        knots = np.concatenate([bins.edges[0] - tail[::-1], bins.edges, bins.edges[-1] + tail])
        x, widths = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    codes, log_factors = bins.locate(x)
    assert_close(np.bincount(codes.astype(int), widths * np.exp(log_factors)), np.ones(bins.size), 1e-6)


@pytest.mark.parametrize("name", COLUMNS)
def test_draws_are_like_the_column(name):
    (cells, bins, probs), rng, step = fitted(name, 3000), np.random.default_rng(0), COLUMNS[name][1]
    drawn = bins.quantile(rng.choice(bins.size, 20_000, p=probs), rng.random(20_000))
    slack = 1e-6 * abs(cells).max()
    assert ((drawn < cells.min() - slack) | (drawn > cells.max() + slack)).mean() < 1e-3
    if step:
        assert_close(drawn / step, np.round(drawn / step), 1e-12)
    assert stats.ks_2samp(drawn.astype(np.float32), cells.astype(np.float32)).statistic < 0.02


@pytest.mark.parametrize("name", COLUMNS)
def test_further_out_is_lower_and_finite(name):
    cells, bins, probs = fitted(name, 3000)
    distances = max(np.ptp(cells), bins.step) * 10.0 ** np.arange(0, 12)
    usual = np.median(np.log(probs[(located := bins.locate(cells))[0].astype(int)]) + located[1])
    for x in (cells.max() + distances, cells.min() - distances):
        codes, log_factors = bins.locate(bins.snapped(x))
        scores = np.log(probs[codes.astype(int)]) + log_factors
        assert np.isfinite(scores).all() and (np.diff([usual - 5, *scores]) < 0).all()


def test_a_placeholder_moves_no_bin():
    cells, bins, _ = fitted("skewed", 3000)
    assert fit_bins(np.append(cells, 999_999_999), np.ones(3001), 64, 1e-5) == bins


def test_the_bins_hold_no_copy_of_a_column():
    cells, bins, _ = fitted("skewed", 3000)
    assert len(bins.edges) < 300 and not np.isin(cells, [*bins.edges, *bins.atoms]).any()


def test_weights_count_as_repeats():
    cells, repeats = fitted("mostly zero", 300)[0], np.random.default_rng(0).integers(1, 4, 300)
    weighted, repeated = (
        fit_bins(*pair, 64, 1e-5) for pair in [(cells, 1.0 * repeats), (cells.repeat(repeats), np.ones(repeats.sum()))]
    )
    assert weighted == repeated


def test_blurring_keeps_counts_and_the_marginal():
    marginal = np.random.default_rng(0).dirichlet(np.ones(30))
    spread = KernelSmoother.of(marginal).spread(np.eye(30), np.full(30, 0.1))
    assert_close(spread.sum(1), np.ones(30), 1e-8)
    assert_close(marginal @ spread, marginal, 1e-8)
    even = KernelSmoother.of(np.full(400, 1 / 400))
    assert_close(even.spread(np.eye(400)[200:201], np.array([0.02]))[0] @ (even.rank - even.rank[200]) ** 2, 4e-4, 1e-7)


def shop(count=400):
    rng = np.random.default_rng(0)
    size = rng.integers(1, 6, count)
    return pd.DataFrame(
        {
            "size": size,
            "price": (size * rng.lognormal(2, 0.2, count)).round(2),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=count), "D"),
            "kind": np.where(size > 3, "large", "small"),
            "paid": rng.integers(2, size=count),
        }
    )


LEARNERS = {
    "learn_spn": jspn.learn_spn,
    "chow_liu": jspn.chow_liu,
    "hclt": lambda rows, **options: jspn.hclt(rows, 4, **options),
    "rat_spn": lambda rows, **options: jspn.rat_spn(rows, depth=1, repetitions=1, num_leaves=2, **options),
    "continuous": lambda rows, **options: jspn.continuous_mixture(rows, num_components=8, max_steps=2, **options),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_takes_adaptive_columns(name):
    rows = shop().mask(np.random.default_rng(0).random((400, 5)) < 0.05)
    circuit, params = LEARNERS[name](rows, variables="adaptive")
    assert [variable.bins is not None for variable in circuit.variables] == [True, True, True, False, False]
    drawn = jspn.decode(circuit, jspn.sample(circuit, params, jax.random.key(0), 500))
    assert set(drawn["size"]) == {1, 2, 3, 4, 5} and drawn["price"].between(*rows["price"].agg(["min", "max"])).all()
    assert (drawn["day"] == drawn["day"].dt.normalize()).all()
    assert abs(drawn["price"].median() / rows["price"].median() - 1) < 0.25


def test_which_columns_are_adaptive():
    def adaptive(rows, variables):
        return [each.bins is not None for each in jspn.chow_liu(rows, variables=variables).circuit.variables]

    assert not any(adaptive(shop(), None) + adaptive(shop(), "parametric"))
    assert adaptive(shop(), {"price": "adaptive", "kind": "adaptive"}) == [False, True, False, False, False]
    assert adaptive([[0, 0], [1, 0]], "adaptive") == [False, False]
    assert adaptive([[0, 0, 0.5], [1, 0, 7]], "adaptive") == [False, True, True]
    first = jspn.chow_liu(shop(), variables="adaptive").circuit.variables
    assert jspn.chow_liu(shop(50), variables=first).circuit.variables == first


@pytest.fixture(scope="module")
def model():
    return jspn.learn_spn(shop(), variables="adaptive", min_rows=150)


def test_files_and_pickles_keep_the_bins(model, tmp_path):
    jspn.save(tmp_path / "model.jspn", *model)
    assert jspn.load(tmp_path / "model.jspn").circuit == model.circuit == pickle.loads(pickle.dumps(model)).circuit
    with pytest.raises(jspn.DataError, match="rising edges"):
        dataclasses.replace(bins := model.circuit.variables[1].bins, edges=bins.edges[::-1])


@pytest.mark.parametrize("ending", ["eq", "json"])
def test_an_export_has_the_same_densities(model, ending, tmp_path):
    jspn.export(tmp_path / f"model.{ending}", *model)
    rows = jspn.encode(model.circuit, shop(50))
    for_a_second = np.log(86400)  # a date has the probability of its day, and a histogram a density
    assert_close(
        jspn.log_prob(*jspn.load(tmp_path / f"model.{ending}"), rows) + for_a_second, jspn.log_prob(*model, rows), 1e-3
    )


def test_an_export_with_gaussians_has_the_same_moments(model, tmp_path):
    with pytest.warns(UserWarning, match="each bin of a column becomes a Gaussian"):
        jspn.export(tmp_path / "model.txt", *model)
    read, evidence = jspn.load(tmp_path / "model.txt"), [np.nan, np.nan, np.nan, 1, 0]
    for moment in (jspn.mean, jspn.variance):
        assert_close(moment(*read, evidence), moment(*model, evidence), 1e-3)


def test_models_with_other_bins_mix_and_compare():
    rows = shop()[["size", "price"]]
    models = [jspn.chow_liu(rows[:200], variables="adaptive"), jspn.learn_spn(rows[200:], min_rows=500)]
    both = jspn.mixture(models)
    expected = np.logaddexp(*(jspn.log_prob(*each, rows[:20]) for each in models)) - np.log(2)
    assert_close(jspn.log_prob(*both, rows[:20]), expected, 1e-4)
    drawn = jspn.sample(*models[0], jax.random.key(1), 10_000)
    assert_close(
        jspn.kl_divergence(*models[0], models[1]).value,
        np.mean(jspn.log_prob(*models[0], drawn) - jspn.log_prob(*models[1], drawn)),
        0.05,
    )
