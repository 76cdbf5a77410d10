"""Small work runs on plans of standard shapes, which give what a circuit's own plan gives."""

import jax
import numpy as np
import pytest

import jspn
from jspn.engine import standard
from jspn.engine.planner.layout import fits_standard
from tests.oracles import assert_close, hidden_chain, random_dag

NAN = np.nan
MIXED = jspn.Sum([jspn.Product([jspn.Gaussian(0, k, 1), jspn.Poisson(1, k), jspn.Bernoulli(2, k / 4)]) for k in (1, 3)])


def answers(circuit, params, x):
    queries = jspn.log_prob, jspn.expected_counts, jspn.marginals, jspn.covariance, jspn.mpe
    return [query(circuit, params, x) for query in queries], jspn.objective(circuit, params, x, targets=0)


@pytest.mark.parametrize("root", [random_dag(9, (2, 3, 2), zeros=False, depth=2), hidden_chain(3, 2), MIXED])
def test_a_standard_plan_equals_the_circuits_own(root, monkeypatch):
    model, x = jspn.build(root), np.array([[1, NAN, 0], [NAN, NAN, NAN], [0, 1, NAN]])
    assert fits_standard(model.circuit)
    shared = answers(*model, x)
    monkeypatch.setattr(standard, "MAX_ROWS", 0)
    jax.tree.map(assert_close, shared, answers(*model, x))


def test_a_second_small_circuit_compiles_no_pass(caplog):
    def ask(model):
        x = np.zeros((5, model.circuit.num_variables))
        jspn.log_prob(*model, x), jspn.marginals(*model), jspn.mpe(*model), jspn.expected_counts(*model, x)
        jspn.sample(*model, key, 3)

    key, second = jax.random.key(0), jspn.build(hidden_chain(3, 2, size=3))
    ask(jspn.build(jspn.Sum([jspn.Bernoulli(0, 0.2), jspn.Bernoulli(0, 0.6)])))
    with jax.log_compiles():
        ask(second)
        assert not caplog.records
        jspn.fit(jspn.cccp(second.circuit), second.params, np.zeros((5, second.circuit.num_variables)), max_iter=1)
        assert not [each for each in caplog.messages if "statistics" in each or "log_values" in each]
        caplog.clear()
        jax.jit(lambda x: x + 2)(0)
        assert caplog.records
