"""Mini-batches, and the choice of smoothing."""

import jax
import numpy as np
import optax
import pytest

import jspn
from tests import oracles
from tests.oracles import assert_close

X = (np.random.default_rng(0).random((400, 2)) < [0.2, 0.7]).astype(np.int8)


def test_stepwise_em_averages_the_counts(example):
    circuit, params = example
    em = jspn.stochastic(jspn.cccp(circuit, 0), optax.linear_schedule(0.5, 0.25, 1))
    state, counts = em.init(params), oracles.counts(circuit, params.log_weights, [np.nan] * 2)
    for rate, batch in [(0.5, X[:10]), (0.25, X[10:20])]:
        counts = (1 - rate) * counts + rate * oracles.counts(circuit, params.log_weights, batch) / 10
        params, state = em.update(params, state, batch)
        pairs = counts.reshape(-1, 2)
        assert_close(np.exp(params.log_weights), (pairs / pairs.sum(1, keepdims=True)).ravel())


@pytest.mark.parametrize(("rule", "step"), [(jspn.pgd, 0.2), (jspn.eg, 0.5), (jspn.sma, 2.0), (jspn.cccp, 0.5)])
def test_each_rule_reaches_the_optimum_on_mini_batches(rule, step, example):
    optimizer = jspn.stochastic(rule(example.circuit), optax.linear_schedule(step, step / 50, 100))
    result = jspn.fit(optimizer, example.params, X, batch_size=40, max_iter=10, tol=0, devices=())
    shares = np.unique(X, axis=0, return_counts=True)[1] / len(X)
    assert oracles.objective(example.circuit, result.params.log_weights, X) > shares @ np.log(shares) - 0.01


def test_the_smoothing_that_fits_validation_is_chosen():
    coin = jspn.build(jspn.Bernoulli(0, 0.01))
    # Three heads and a smoothing of 1 give 4/5, which is the share of heads in validation.
    smoothing, result = jspn.choose_smoothing(*coin, [[1]] * 3, [[1]] * 4 + [[0]], [0.01, 1.0, 20.0])
    assert smoothing == 1.0
    assert_close(np.exp(result.params.log_weights), [0.2, 0.8])


@pytest.mark.parametrize("start", [None, 0])
def test_an_epoch_takes_every_batch_once(example, start):
    """An optimizer may set its state up in its first step."""
    seen = []

    def update(params, state, batch):
        total = (0 if state is None else state) + batch.weight @ batch.x[:, 0]
        jax.debug.callback(seen.append, total)
        return params, total

    counter = jspn.Optimizer(lambda params: start, update, example.circuit)
    jspn.fit(counter, example.params, X, batch_size=11, max_iter=1)
    assert (len(seen), max(seen)) == (37, X[:, 0].sum())
