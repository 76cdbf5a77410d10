"""Mixing, pruning and growing finished models."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jspn
from tests import oracles
from tests.oracles import QUICK_SEEDS, all_rows, assert_close, possible_rows, random_dag

SIZES = (2, 3, 2, 2)
ROWS = all_rows(SIZES)


def probabilities(root):
    return oracles.value(root, ROWS) / oracles.value(root, ROWS).sum()


def values(model):
    return np.exp(oracles.log_value(model.circuit, model.params.log_weights, ROWS))


def test_a_mixture_of_unnormalised_models():
    roots = [random_dag(seed) for seed in range(3)]
    models, each = [jspn.build(root) for root in roots], np.array([probabilities(root) for root in roots])
    assert_close(values(jspn.mixture(models, [1, 0, 3])), np.array([0.25, 0, 0.75]) @ each)

    counts = np.random.default_rng(0).multinomial(500, each.mean(0))
    seen = counts > 0
    best = optimize.minimize(lambda y: -counts[seen] @ np.log(np.exp(y) @ each[:, seen] / np.exp(y).sum()), np.zeros(3))
    fitted = values(jspn.mixture(models, valid=jspn.Batch(ROWS, counts)))
    assert_close(-counts[seen] @ np.log(fitted[seen]), best.fun, 1e-5)


def test_a_mixture_joins_families_offsets_and_domains():
    roots = [
        jspn.Product([jspn.Gaussian(0, 1000.0, 2.0), jspn.Bernoulli(1, 0.3), jspn.Poisson(2, 2.0)]),
        jspn.Product([jspn.Gamma(0, 50.0, 0.05), jspn.Categorical(1, [0.2, 0.3, 0.5]), jspn.Bernoulli(2, 0.5)]),
    ]
    rows = [[1001, 1, 1], [990, 2, 0], [1000, 0, 7]]
    model = jspn.mixture([jspn.build(root) for root in roots])
    assert_close(jspn.log_prob(*model, rows), np.log(oracles.value(jspn.Sum(roots), rows)), 1e-4)


def test_models_that_cannot_be_mixed(example):
    def labelled(*labels):
        return jspn.chow_liu(pd.DataFrame({"pet": labels * 2}))

    with pytest.raises(jspn.StructureError, match="model 1 has 1 variables"):
        jspn.mixture([example, labelled("cat", "dog")])
    with pytest.raises(jspn.StructureError, match="model 1 disagrees .* column 'pet'"):
        jspn.mixture([labelled("cat", "dog"), jspn.build(jspn.Bernoulli(0, 0.5), ["plant"])])
    with pytest.raises(ValueError, match="weights must be 1 finite"):
        jspn.mixture([example], [-1])
    with pytest.raises(ValueError, match="a list"):
        jspn.mixture(example)
    with pytest.raises(jspn.DataError, match="row 1: every model"):
        jspn.mixture([jspn.build(jspn.Bernoulli(0, 1.0))], valid=[[1], [0]])


@pytest.mark.parametrize("seed", QUICK_SEEDS)
@pytest.mark.slow
def test_pruning_and_growing_keep_a_distribution(seed):
    model = jspn.build(root := random_dag(seed))
    rows = possible_rows(root, SIZES, 50)
    assert_close(values(jspn.prune(*model, rows, 0)), probabilities(root))
    assert_close(values(jspn.grow(*model, noise=0)), probabilities(root))
    assert_close(values(jspn.prune(*model, rows, 0.3)).sum(), 1)
    assert jspn.cardinality(jspn.prune(*model, rows, 1).circuit) == 1
    noisy = values(jspn.grow(*model))
    assert_close(noisy.sum(), 1)
    assert np.array_equal(noisy == 0, probabilities(root) == 0)


def test_pruning_goes_by_flow_and_not_by_weight():
    leaves = [jspn.Gaussian(0, mean, 1.0) for mean in (0.0, 10.0, 20.0)]
    pruned = jspn.prune(*jspn.build(jspn.Sum(leaves, [0.1, 0.6, 0.3])), [[0.0], [20.0]], 1 / 3)
    rows = [[0.0], [9.0], [20.0]]
    assert_close(jspn.log_prob(*pruned, rows), np.log(oracles.value(jspn.Sum(leaves[::2], [0.25, 0.75]), rows)))


def test_a_grown_model_can_learn_what_the_old_one_could_not():
    x = oracles.two_groups(500)
    circuit, params = jspn.grow(*jspn.learn_spn(x, min_rows=1000))
    result = jspn.fit(jspn.cccp(circuit), params, x, tol=0, max_iter=30, devices=())
    assert result.history.train[0] < oracles.two_groups_log_prob(x).mean() - 1 < result.history.train[-1] - 0.95
