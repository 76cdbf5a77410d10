"""Chow-Liu trees, RAT-SPNs, bagging and continuous mixtures."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jspn
from jspn.columns.training_data import training_data
from jspn.learning.held_out import with_validation
from jspn.learning.resampling import draw_rows
from jspn.structure.continuous_mixture.learner import residual_forest
from jspn.structure.continuous_mixture.merging import merged
from jspn.structure.continuous_mixture.training import FixedMixture, Training
from tests import oracles
from tests.oracles import all_rows, assert_close, two_groups, two_groups_log_prob

SIZES = [2, 3, 2, 4]
LEARNERS = {
    "chow_liu": jspn.chow_liu,
    "hclt": lambda x, **options: jspn.hclt(x, 4, **options),
    "rat_spn": lambda x, **options: jspn.rat_spn(x, repetitions=2, num_sums=2, num_leaves=3, **options),
    "bagged": lambda x, **options: jspn.learn_spn(x, leaves="chow_liu", min_rows=200, bags=2, **options),
    "hub": lambda x, **options: jspn.learn_spn(x, cluster_start="hub", max_clusters=4, **options),
    "continuous": lambda x, **options: jspn.continuous_mixture(
        x, components="chow_liu", num_components=16, max_steps=200, **options
    ),
}


def chain(count, seed=0):
    """Each column mostly copies the one before."""
    rng = np.random.default_rng(seed)
    columns = [rng.integers(2, size=count)]
    for size in SIZES[1:]:
        columns.append(np.where(rng.random(count) < 0.7, columns[-1] % size, rng.integers(size, size=count)))
    return np.column_stack(columns).astype(float)


@pytest.mark.parametrize("name", LEARNERS)
def test_each_structure_is_a_distribution_that_the_file_keeps(name, tmp_path):
    x = chain(600)
    x[::7, 3] = np.nan
    circuit, params = LEARNERS[name](x, variables=SIZES)
    probs = np.exp(oracles.log_value(circuit, params.log_weights, all_rows(SIZES)))
    assert probs.min() > 0
    assert_close(probs.sum(), 1)
    jspn.save(tmp_path / "model", circuit, params)
    assert jspn.load(tmp_path / "model").circuit == circuit


@pytest.mark.parametrize("name", ["chow_liu", "rat_spn", "bagged", "hub", "continuous"])
@pytest.mark.parametrize("rows", [[[1]], [[0, 1, 1]], [[np.nan, 1, 0], [np.nan] * 3] * 20])
@pytest.mark.slow
def test_degenerate_tables(name, rows):
    circuit, params = LEARNERS[name](rows)
    probs = np.exp(oracles.log_value(circuit, params.log_weights, all_rows([2] * len(rows[0]))))
    assert probs.min() > 0
    assert_close(probs.sum(), 1)


@pytest.mark.parametrize("seed", range(3))
def test_chow_liu_is_the_best_of_all_trees(seed):
    x = pd.DataFrame(chain(200, seed)[:, np.random.default_rng(seed).permutation(4)])

    def entropy(*columns):
        return stats.entropy(x.value_counts(list(set(columns))))

    def is_tree(parents):
        reached = {0}
        for _ in parents:
            reached |= {child for child, parent in enumerate(parents, 1) if parent in reached}
        return len(reached) == 4

    best = max(
        -entropy(0) - sum(entropy(child, parent) - entropy(parent) for child, parent in enumerate(parents, 1))
        for parents in filter(is_tree, itertools.product(range(4), repeat=3))
    )
    circuit, params = jspn.chow_liu(x.to_numpy(), variables="categorical", smoothing=0)
    assert_close(oracles.objective(circuit, params.log_weights, x), best)
    assert jspn.is_deterministic(circuit)


@pytest.mark.parametrize(("name", "gap"), [("chow_liu", 1.3), ("rat_spn", 0.1), ("bagged", 0.2), ("continuous", 0.3)])
@pytest.mark.slow
def test_mixed_columns_with_gaps(name, gap):
    train, test, shift = two_groups(2000), two_groups(1000, 1), [1.7e9, 0, 0]
    train[np.random.default_rng(2).random(train.shape) < 0.1] = np.nan
    circuit, params = LEARNERS[name](train + shift)
    if name == "rat_spn":
        params = jspn.fit(jspn.cccp(circuit), params, train + shift, devices=()).params
    assert_close(jspn.log_partition(circuit, params), 0)
    assert jspn.objective(circuit, params, test + shift) > two_groups_log_prob(test).mean() - gap


def test_hclt_starts_with_what_its_tree_knows():
    x = chain(600)
    circuit, params = jspn.hclt(x, 8, variables=SIZES)
    independent = -sum(stats.entropy(np.bincount(column.astype(int))) for column in x.T)
    assert oracles.objective(circuit, params.log_weights, x) > independent + 0.2


@pytest.mark.slow
def test_the_circuit_of_a_continuous_mixture_is_the_mixture_that_was_trained():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(500, 1))
    x = np.hstack([chain(500), z, np.exp(z), z + 1, rng.poisson(np.exp(z)), np.full((500, 1), 2.5), z, z > 0])
    x[::5, 3:6] = x[::7, 10] = np.nan
    families = {5: jspn.Gamma, 6: jspn.Histogram, 7: "count", 9: jspn.Uniform}
    data = training_data(x, dict(enumerate(SIZES)) | families)
    forest = residual_forest(data, data, rng)._replace(parent=np.array([-1, 0, 1, *[-1] * 8]), order=np.arange(11))
    mixture = FixedMixture(data, data, forest, 8, rng, latent_dim=2)
    mixture.train(Training(1, 1e-9))
    before = mixture.valid_log_probs().mean()
    mixture.train(Training(50, 0.01, weight_decay=0.1))
    assert (trained := mixture.valid_log_probs().mean()) > before + 0.1
    mixture.tune(30)
    assert mixture.valid_log_probs().mean() > trained
    assert_close(jspn.log_prob(*mixture.model(), data.x), mixture.valid_log_probs(), 1e-4)


def test_merged_components_are_the_means_of_their_points_and_weigh_as_much():
    points = np.array([[0.0, 0], [10, 10], [1, 0], [2, 3], [12, 10]])
    centres, log_shares = merged(points, np.asarray, 2)
    assert_close(centres, [[1, 1], [11, 10]])
    assert_close(np.exp(log_shares), [0.6, 0.4])
    assert np.isfinite(merged(np.ones((9, 2)), np.asarray, 3).log_shares).all()


def test_components_are_merged_by_their_positions():
    points = np.array([[0.0, 0], [0, 1], [50, 0], [70, 1]])
    assert_close(merged(points, lambda each: each[:, 1:], 2).centres, [[25, 0], [35, 1]])


@pytest.mark.slow
def test_a_seed_gives_the_same_continuous_mixture():
    first, again, other = (jspn.continuous_mixture(chain(99), num_components=4, max_steps=9, seed=s) for s in (1, 1, 2))
    assert jax.tree.all(jax.tree.map(np.array_equal, first, again))
    assert not np.array_equal(first.params.log_weights, other.params.log_weights)


@pytest.mark.parametrize("seed", range(5))
def test_rows_are_drawn_in_proportion_to_their_weights(seed):
    rng = np.random.default_rng(seed)
    weight = rng.exponential(size=30)
    assert np.abs(np.bincount(draw_rows(weight, 500, rng), minlength=30) - 500 * weight / weight.sum()).max() < 1


def test_holding_out_loses_no_row():
    data = training_data(chain(2000), None)
    train, valid = with_validation(data, None, np.random.default_rng(0))
    assert_close(train.weight @ train.x + valid.weight @ valid.x, data.weight @ data.x)
    assert 0.12 < valid.weight.sum() / 2000 < 0.18


@pytest.mark.parametrize(
    ("learn", "options"),
    [
        (jspn.learn_spn, {"leaves": "trees"}),
        (jspn.learn_spn, {"bags": 0}),
        (jspn.learn_spn, {"cluster_start": "random"}),
        (jspn.rat_spn, {"depth": 0}),
        (jspn.chow_liu, {"smoothing": -1}),
        (jspn.continuous_mixture, {"components": "trees"}),
        (jspn.auto, {"effort": "high"}),
    ],
)
def test_a_bad_setting_is_named(learn, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        learn([[0, 1]], **options)


def test_hclt_finds_the_neighbours_among_columns_of_many_values():
    rng = np.random.default_rng(0)
    base = rng.integers(200, size=(3000, 2))
    x = np.hstack([base, base + rng.integers(20, size=base.shape)])
    model = jspn.hclt(x, 8, variables=[220] * 4)
    assert jspn.objective(*model, x) > jspn.objective(*model, rng.permuted(x, axis=0)) + 2
