import jax
import numpy as np
import pytest
from scipy import stats

import jspn
from tests import oracles
from tests.oracles import (
    SHARED,
    all_rows,
    assert_close,
    assert_never_falls,
    needs_shared,
    two_groups,
    two_groups_log_prob,
)


@pytest.mark.parametrize("learn", [jspn.learn_spn, lambda x: jspn.hclt(x, 3)])
@pytest.mark.parametrize(
    "rows",
    [
        [[0, 1, 1]],
        [[1, 0, 0]] * 50,
        all_rows([2] * 3),
        [[0, 0, 0], [0, 1, 1]] * 30,
        [[np.nan, 1, 0], [np.nan] * 3] * 20,
    ],
)
def test_degenerate_tables_give_a_distribution_over_every_variable(learn, rows):
    circuit, params = learn(rows)
    probs = np.exp(oracles.log_value(circuit, params.log_weights, all_rows([2] * 3)))
    assert probs.min() > 0
    assert_close(probs.sum(), 1)


def test_independent_groups_become_a_product():
    a, b = np.random.default_rng(0).integers(2, size=(2, 2000))
    x = np.column_stack([a, b, a, b])
    circuit, params = jspn.learn_spn(x)
    assert circuit == jspn.learn_spn(x).circuit
    assert (circuit.depth, len(circuit.graph.children_of(circuit.num_nodes - 1))) == (3, 2)
    assert_close(oracles.objective(circuit, params.log_weights, x), -np.log(4), 0.01)


def test_mixed_columns_with_gaps_come_near_the_truth():
    train, test = two_groups(3000), two_groups(2000, 1)
    train[np.random.default_rng(2).random(train.shape) < 0.2] = np.nan
    for circuit, params in (jspn.learn_spn(train), jspn.hclt(train, 4)):
        result = jspn.fit(jspn.cccp(circuit), params, train, devices=())
        assert jspn.objective(circuit, result.params, test) > two_groups_log_prob(test).mean() - 0.06


def test_em_never_falls_with_nearly_everything_missing():
    x = two_groups(4000)
    circuit, params = jspn.learn_spn(x[:300])
    x[np.random.default_rng(0).random(x.shape) < 0.95] = x[:, 1] = np.nan
    result = jspn.fit(jspn.cccp(circuit, 0), params, x, max_iter=15, tol=0, devices=())
    assert_never_falls(result.history.train)
    assert_close(jspn.log_partition(circuit, result.params), 0)
    assert np.isfinite(jspn.objective(*jspn.learn_spn(x), x))


@pytest.mark.parametrize(
    "column",
    [
        np.r_[np.zeros(100), np.random.default_rng(0).normal(size=100)],
        np.r_[5 + 1e-9 * np.arange(199), 1e3],
        np.full(200, 2.5),
    ],
)
def test_variances_keep_above_their_floor(column):
    circuit, params = jspn.learn_spn(column[:, None])
    result = jspn.fit(jspn.cccp(circuit, 0), params, column[:, None], max_iter=10, tol=0, devices=())
    assert_never_falls(result.history.train)
    assert np.exp(result.params.leaves["Gaussian"]["log_std"]).min() >= 0.99e-4 * column.std()


@pytest.mark.parametrize(("scale", "shift"), [(1e4, 0), (1, 1e6), (1, 1.7e9)])
def test_units_and_origins_do_not_matter(scale, shift):
    def score(x):
        circuit, params = jspn.learn_spn(x)
        return circuit, jspn.fit(jspn.cccp(circuit), params, x, max_iter=3, tol=0, devices=())

    x = two_groups(400)
    moved = x * [scale, 1, 1] + [shift, 0, 0]
    circuit, result = score(moved)
    assert_close(result.history.train + np.log(scale), score(x)[1].history.train, 1e-4)
    evidence = np.where([[True, False, False], [False, True, True]], moved[:2], np.nan)
    filled = jspn.sample(circuit, result.params, jax.random.key(0), evidence=evidence)
    assert filled[0, 0] == moved[0, 0]
    assert abs(filled[1, 0] - shift) < 12 * scale


def test_narrow_gaussians_far_apart():
    leaves = [jspn.Gaussian(0, 1e6 + mean, 0.001) for mean in (0, 10)]
    circuit, params = jspn.build(root := jspn.Sum(leaves))
    x = np.concatenate([oracles.distribution(leaf).rvs(200, random_state=0) for leaf in leaves])[:, None]
    assert_close(jspn.log_prob(circuit, params, x), np.log(oracles.value(root, x)), 1e-3)
    assert_close(
        np.exp(jspn.cccp(circuit).update(params, x).leaves["Gaussian"]["log_std"]) / x[:200].std(), [1, 1], 1e-3
    )


def test_a_zero_weight_on_the_only_good_child():
    model = jspn.build(
        jspn.Sum(
            [jspn.Product([jspn.Gaussian(0, 10.0 * k, 0.01), jspn.Bernoulli(1, 0.2 + k / 2)]) for k in (0, 1)], [1, 0]
        )
    )
    assert_close(jspn.log_prob(*model, [10, np.nan]), stats.norm.logpdf(10, 0, 0.01))
    assert_close(jspn.marginals(*model, [10, np.nan])[1], [0.8, 0.2])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.grad(jspn.objective, 1)(*model, [[10, 1]])))


def test_infinite_cells_and_negative_counts_are_named():
    x = two_groups(100)
    model = jspn.learn_spn(x)
    for row, message in [([np.inf, 1, 1], "row 1, column 0: inf"), ([0, -1, 1], "row 1, column 1: -1")]:
        with pytest.raises(jspn.DataError, match=message):
            jspn.log_prob(*model, [x[0], row])
    with pytest.raises(jspn.DataError, match="row 100, column 0: inf"):
        jspn.learn_spn([*x, [np.inf, 1, 1]])


@needs_shared
@pytest.mark.parametrize(("name", "target"), [("nltcs", -6.06), ("plants", -13.0)])
def test_fine_tuned_learn_spn_reaches_its_target(name, target, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(SHARED / "data"))
    train, valid, test = jspn.datasets.load(name)
    circuit, params = jspn.learn_spn(train)
    assert (
        jspn.objective(circuit, jspn.fit(jspn.cccp(circuit), params, train, valid, patience=2, devices=()).params, test)
        >= target
    )


def test_large_domains():
    column = np.random.default_rng(0).integers(300, size=2000)
    x = np.column_stack([column, np.random.default_rng(1).integers(2, size=2000), column])
    circuit, params = jspn.learn_spn(x, variables=[300, 2, 300], min_rows=500)
    assert jspn.objective(circuit, params, x) > -np.log(300 * 2 * 300) + 0.5
