import pickle

import jax
import numpy as np
import pytest

import jspn
from jspn import Bernoulli, Categorical, Indicator, Product, Sum
from tests.oracles import assert_close, random_dag

A, B = Bernoulli(0, 0.3), Bernoulli(1, 0.6)


def cycle():
    inner = Sum([A, A])
    inner.children[1] = Sum([inner])
    return Sum([inner])


def squared(times):
    node = A
    for _ in range(times):
        node = Product([node, node])
    return node


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (cycle, r"root\.children\[0\] is on a cycle"),
        (
            lambda: Product([Sum([A, B]), Bernoulli(2, 0.5)]),
            r"Sum node at root\.children\[0\] is not complete: variable 0",
        ),
        (
            lambda: Sum([Product([A, B]), Product([A, Product([A, B])])]),
            r"root\.children\[1\] is not decomposable.*variable 0",
        ),
        (lambda: squared(200), "not decomposable"),
        (lambda: Sum([A, A], [0.5, -0.1]), "at root has a negative"),
        (lambda: Sum([A, A], [0.5, np.nan]), "at root has a negative, infinite or NaN"),
        (lambda: Sum([A, A], [1]), "2 children but 1 weights"),
        (lambda: Sum([A, A], [0, 0]), "positive weight"),
        (lambda: Product([A, Sum([])]), r"children\[1\] is empty"),
        (lambda: Product([A, Bernoulli(2, 0.5)]), "variable 1 has no leaf"),
        (lambda: Product([A, "b"]), "'b' is not a node"),
        (lambda: Sum([A, jspn.Gaussian(0, 0, 1)]), "both discrete and continuous"),
        (lambda: Bernoulli(0, 1.5), "from 0 to 1"),
        (lambda: Bernoulli(-1, 0.5), "whole number"),
        (lambda: Categorical(0, [1, np.nan]), "NaN"),
        (lambda: jspn.Gaussian(0, 0, 0), "std must be positive"),
    ],
)
def test_a_bad_circuit_names_its_node(make, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.build(make())


def test_a_node_used_twice_is_shared():
    circuit = jspn.build(Sum([Product([A, B]), Product([A, Indicator(1, 0)])])).circuit
    assert (circuit.num_nodes, circuit.num_edges, circuit.num_parameters, circuit.depth) == (6, 6, 6, 2)
    assert circuit.size == (5 + 4) + (6 + 4)  # the indicator is one of the four that the tables share


def test_no_algorithm_recurses():
    node = A
    for _ in range(5000):
        node = Sum([node], [1.001])
    model = jspn.build(node)
    assert model.circuit.depth == 5000
    assert_close(jspn.log_value(*model, [1]), np.log(0.3) + 5000 * np.log(1.001), 1e-3)


def test_a_circuit_is_an_immutable_value():
    circuit, same, other = (jspn.build(random_dag(seed)).circuit for seed in (0, 0, 1))
    assert circuit == same == pickle.loads(pickle.dumps(circuit)) != other
    assert hash(circuit) == hash(same)
    with pytest.raises(ValueError, match="read-only"):
        circuit.graph.children[0] = 0


def test_a_circuit_is_static_under_jit(example):
    x = np.array([[1.0, 1.0]])
    for compiled in (jax.jit(jspn.log_prob, static_argnums=0), jax.jit(jspn.log_prob)):
        assert_close(compiled(*example, x), np.log([0.41]))


def test_foreign_parameters_are_refused(example):
    with pytest.raises(jspn.StructureError, match="not this circuit's"):
        jspn.log_prob(example.circuit, jspn.build(A).params, [1, 1])
    with pytest.raises(jspn.StructureError, match=r"node 1: log_weights\[3\] is nan"):
        jspn.log_prob(
            example.circuit, example.params._replace(log_weights=example.params.log_weights.at[3].set(np.nan)), [1, 1]
        )
