"""The three operations: the mask of maximisation, the shapes that they check, and how often they are traced."""

import chex
import jax
import numpy as np
import pytest

import jspn
from jspn.door.observations import as_evidence
from jspn.engine.operations import flows, values
from jspn.engine.results import Maximize
from jspn.graph.dag import SUM
from jspn.runtime.programs import program_of
from tests import oracles
from tests.oracles import assert_close, hidden_chain

NAN = np.nan


@pytest.fixture(scope="module")
def chain():
    return jspn.build(hidden_chain(4, 3))


def test_a_mask_maximises_at_some_sums_and_variables_and_sums_at_the_others(chain):
    (circuit, params), rng = chain, np.random.default_rng(0)
    mask = Maximize(np.array([True, False, True, False]), rng.random(circuit.num_nodes) < 0.5)
    row, weights, found = np.array([NAN, NAN, 1, NAN]), np.exp(np.asarray(params.log_weights, float)), []
    for node in range(circuit.num_nodes):
        own, variable = weights[circuit.weights_of(np.array([node]))], circuit.graph.variable[node]
        children = np.array([found[child] for child in circuit.graph.children_of(node)])
        if circuit.graph.kind[node] == SUM:
            found.append((np.max if mask.sums[node] else np.sum)(own * children))
        elif not len(own):
            found.append(children.prod())
        else:
            found.append((np.max if mask.variables[variable] else np.sum)(own * ~(np.arange(2) == 1 - row[variable])))
    assert oracles.log_value(circuit, params.log_weights, row)[0] > np.log(found[-1]) + 0.1
    assert_close(
        jax.jit(values)(program_of(circuit), params, as_evidence(row, circuit.schema), mask), np.log(found[-1:])
    )


def test_evidence_of_another_shape_is_refused(chain, example):
    with pytest.raises(AssertionError, match="assert_shape"):
        flows(program_of(chain.circuit), chain.params, as_evidence([[0, 1]], example.circuit.schema))


def test_queries_trace_once_for_any_rows_and_parameters(chain, monkeypatch):
    """The kernel has one further program, for a single row."""
    traces = 2 if jspn.backend() == "native" else 1
    chex.clear_trace_counter()
    monkeypatch.setattr("jspn.queries.marginals.flows", chex.assert_max_traces(flows, n=traces))
    for count in (1, 2, 7, 9000, 1):
        params = jspn.random_params(chain.circuit, jax.random.key(count))
        jspn.marginals(chain.circuit, params, np.where(np.eye(count, 4), NAN, 1))
    with pytest.raises(AssertionError, match=f"traced > {traces} times"):
        jspn.marginals(*jspn.build(hidden_chain(3, 5)))


def test_fit_traces_its_pass_once(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr("jspn.runtime.kernels.flows", chex.assert_max_traces(flows, n=1))
    circuit, params = jspn.build(hidden_chain(5, 7))
    for count in (3, 20):
        rows = oracles.all_rows([2] * 5)[:count]
        assert jspn.fit(jspn.cccp(circuit), params, rows, max_iter=3, tol=0, devices=()).iterations == 3
    with pytest.raises(AssertionError, match="traced > 1 times"):
        jspn.expected_counts(*jspn.build(hidden_chain(5, 9)), rows)
