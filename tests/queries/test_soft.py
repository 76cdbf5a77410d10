"""Soft evidence, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jspn
from jspn import Binomial, Categorical, Gaussian, Product, Soft, Sum
from tests import oracles
from tests.oracles import assert_close, assert_never_falls

NAN, SIZES = np.nan, (2, 3, 2, 2)
EVERY = oracles.all_rows(SIZES).astype(int)


def noisy(seed, count):
    logs = np.random.default_rng(seed).normal(size=(count, 4, 3))
    logs[0, 1, 0] = -np.inf
    return logs


def likelihoods(logs):
    """(rows, every row)."""
    return np.exp(logs[:, np.arange(4), EVERY].sum(-1))


@pytest.mark.parametrize("root", [oracles.random_dag(3, depth=2), oracles.tied_dag(3)], ids=["plain", "tied"])
def test_queries(root):
    model, logs = jspn.build(root), noisy(0, 3)
    mass = likelihoods(logs) * oracles.value(root, EVERY)
    probs, soft = mass / mass.sum(1, keepdims=True), Soft(logs)
    marginals = np.einsum("rx,xvk->rvk", probs, EVERY[..., None] == np.arange(3))
    assert_close(jspn.log_prob(*model, soft), np.log(mass.sum(1) / oracles.value(root, EVERY).sum()))
    assert_close(jspn.marginals(*model, soft), marginals)
    assert_close(jax.grad(lambda logs: jspn.log_value(*model, Soft(logs)).sum())(jnp.asarray(logs)), marginals)
    assert_close(np.exp(jspn.conditional_log_prob(*model, EVERY, given=Soft(logs[1]))), probs[1])

    trees = likelihoods(logs) * oracles.value(root, EVERY, np.maximum.reduce)
    assert_close(trees[range(3), np.ravel_multi_index(np.asarray(jspn.mpe(*model, soft), int).T, SIZES)], trees.max(1))
    drawn = np.ravel_multi_index(np.asarray(jspn.sample(*model, jax.random.key(0), 8000, Soft(logs[0])), int).T, SIZES)
    assert_close(np.bincount(drawn, minlength=len(EVERY)) / 8000, probs[0], 0.02)
    assert probs[0, drawn].all()


@pytest.mark.slow
def test_training_is_em_on_the_expected_rows():
    root, logs, weight = oracles.random_dag(2, depth=2), noisy(1, 20), np.arange(1.0, 21)
    circuit, params = jspn.build(root)
    mass = likelihoods(logs) * oracles.value(root, EVERY)
    expected = jspn.Batch(EVERY, weight @ (mass / mass.sum(1, keepdims=True)))
    rule, rows = jspn.cccp(circuit), jspn.Batch(Soft(logs), weight)
    for update in (rule.update, jax.jit(rule.update)):
        assert_close(update(params, rows).log_weights, rule.update(params, expected).log_weights, 1e-4)
    assert_never_falls(jspn.fit(rule, params, rows, valid=Soft(logs), max_iter=5, tol=0).history.train)
    scores = jspn.fit(
        jspn.optimizer(circuit, optax.adam(0.05)), params, Soft(logs), batch_size=10, max_iter=3
    ).history.train
    assert scores[-1] > scores[0]
    assert_close(
        jspn.objective(circuit, params, rows, targets=[1]),
        jspn.objective(circuit, params, rows, targets=[1], engine="reference"),
    )


def test_very_sure_evidence_against_a_zero_keeps_its_digits():
    assert_close(jspn.log_value(*jspn.build(Categorical(0, [0, 1])), Soft([[0.0, -500.0]])), -500)


@pytest.mark.slow
def test_parametric_leaves_and_cells_beside_it():
    circuit, params = jspn.build(Sum([Product([Binomial(0, 2, p), Gaussian(1, 4 * p, 1)]) for p in (0.2, 0.7)]))
    soft = Soft([np.log([0.2, 0.3, 0.9]), [NAN] * 3], cells=[NAN, 1.5])
    mass = (
        stats.binom.pmf(np.arange(3), 2, [[0.2], [0.7]]) * [[0.2, 0.3, 0.9]] * stats.norm.pdf(1.5, [[0.8], [2.8]]) / 2
    )
    assert_close(jspn.log_value(circuit, params, soft), np.log(mass.sum()))
    assert_close(jspn.marginals(circuit, params, soft), [mass.sum(0) / mass.sum(), [NAN] * 3])
    assert_close(jspn.mean(circuit, params, soft), [mass.sum(0) @ np.arange(3) / mass.sum(), 1.5])
    new = jspn.cccp(circuit, 0).update(params, soft)
    assert_close(jax.nn.sigmoid(new.leaves["Binomial"]["logit"]), mass @ np.arange(3) / mass.sum(1) / 2)
    with pytest.raises(jspn.DataError, match="row 0, column 1: it takes no soft evidence"):
        jspn.log_value(circuit, params, Soft(np.ones((2, 3))))


def test_bad_soft_evidence_is_named(example):
    with pytest.raises(jspn.DataError, match=r"the shape \(rows, 2, 2\), not \(2, 3\)"):
        jspn.log_value(*example, Soft(np.zeros((2, 3))))
    with pytest.raises(jspn.DataError, match="row 1: the evidence has probability zero"):
        jspn.marginals(*example, Soft([np.zeros((2, 2)), [[0, 0], [-np.inf] * 2]]))
    with pytest.raises(jspn.DataError, match="this needs ordinary rows"):
        jspn.learn_spn(Soft(np.zeros((5, 2, 2))))


def test_soft_evidence_streams():
    circuit, params = jspn.build(oracles.random_dag(oracles.QUICK_SEEDS[0], zeros=False))
    logs, options = noisy(0, 30), {"max_iter": 2, "tol": 0, "devices": ()}

    class Source:
        def __iter__(self):
            return (Soft(part) for part in np.array_split(logs, 4))

    whole, streamed = (jspn.fit(jspn.cccp(circuit), params, rows, **options) for rows in (Soft(logs), Source()))
    assert_close(streamed.params.log_weights, whole.params.log_weights, 1e-4)
    assert whole.history.train[-1] > whole.history.train[0]


def test_an_adaptive_column_of_few_values_takes_soft_evidence():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=200)
    model = jspn.hclt(np.column_stack([group, rng.binomial(9, 0.3 + 0.4 * group)]), 2, variables={0: 2, 1: "adaptive"})
    count = model.circuit.schema.num_values[1]
    logs, rows = np.zeros((2, count)), oracles.all_rows([2, count])
    logs[1] = rng.normal(size=count)
    joint = np.exp(np.asarray(jspn.log_prob(*model, rows))).reshape(2, count) * np.exp(logs[1])
    assert count >= 10
    assert_close(jspn.log_prob(*model, Soft(logs)), np.log(joint.sum()))
    assert_close(jspn.marginals(*model, Soft(logs))[1], joint.sum(0) / joint.sum())
    assert_close(jspn.mean(*model, Soft(logs))[0], joint[1].sum() / joint.sum())
