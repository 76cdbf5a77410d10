"""The paper's results."""

import itertools

import jax
import numpy as np
import pytest

import jspn
from jspn import Bernoulli, Indicator, Product, Sum
from jspn.graph.dag import TABLE
from jspn.model import determinism
from tests import oracles
from tests.oracles import SHARED, all_rows, assert_close, needs_shared, random_dag

SIZES = (2, 3, 2, 2)


@pytest.mark.parametrize("seed", range(8))
def test_the_trees_sum_to_the_circuit_and_number_f_of_ones(seed):
    root = random_dag(seed, depth=2)
    circuit, params = jspn.build(root)
    trees, rows = list(jspn.induced_trees(circuit, params)), all_rows(SIZES)
    assert_close(
        sum(np.exp(tree.log_weight) * oracles.value(Product(tree.leaves), rows) for tree in trees),
        oracles.value(root, rows),
    )
    assert all(
        [leaf.variable for leaf in tree.leaves] == [0, 1, 2, 3] and len(set(tree.nodes)) == len(tree.nodes)
        for tree in trees
    )
    is_table = np.repeat(circuit.graph.kind == TABLE, circuit.weight_counts)
    ones = np.where(is_table, -np.log(np.repeat(circuit.weight_counts, circuit.weight_counts)), 0)
    assert (
        jspn.cardinality(circuit)
        == len({tree.weights for tree in trees})
        == round(np.exp(oracles.log_value(circuit, ones, [np.nan] * 4)[0]))
    )


def test_a_huge_cardinality_is_exact_and_its_trees_are_lazy():
    model = jspn.build(oracles.hidden_chain(300, 3))
    assert jspn.cardinality(model.circuit) == 3**300
    assert len(list(itertools.islice(jspn.induced_trees(*model), 5))) == 5
    with pytest.raises(jspn.StructureError, match="monomials"):
        jspn.posynomial(*model)


@pytest.mark.parametrize("seed", range(3))
def test_likelihood_is_a_ratio_of_posynomials_and_a_signomial_program(seed):
    circuit, params = jspn.build(root := random_dag(seed, depth=2))
    x, w = oracles.possible_rows(root, SIZES, 1)[0], np.random.default_rng(0).uniform(0.1, 2, circuit.num_weights)
    program, likelihood = jspn.signomial_program(circuit, params, x), np.exp(oracles.objective(circuit, np.log(w), x))
    assert_close(program.value(w) / program.partition(w), likelihood)
    assert program.constraint(w, likelihood * 0.999) < 0 < program.constraint(w, likelihood * 1.001)


@pytest.mark.parametrize("is_real", [False, True])
def test_the_surrogate_is_a_tight_lower_bound_that_cccp_maximises(is_real):
    root = random_dag(18, zeros=False)
    x = oracles.possible_rows(root, SIZES, 50)
    if is_real:
        root, x = Sum([Product([jspn.Gaussian(0, k, 1), Bernoulli(1, 0.3)]) for k in (0, 2)]), x[:, [1, 0]]
    circuit, anchor = jspn.build(root)
    best = jspn.cccp(circuit, 0).update(anchor, x)
    assert_close(jspn.surrogate(circuit, anchor, anchor, x), jspn.objective(circuit, anchor, x))
    for seed in range(5):
        other = jspn.random_params(circuit, jax.random.key(seed))
        assert jspn.surrogate(circuit, other, anchor, x) < min(
            jspn.objective(circuit, other, x), jspn.surrogate(circuit, best, anchor, x)
        )
    slopes = jax.grad(lambda params: jspn.surrogate(circuit, params, anchor, x))(best)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(slopes)) < 1e-5


def test_a_symmetric_circuit_has_a_continuum_of_stationary_fixed_points():
    x = [[0, 1], [1, 0], [1, 1]]
    for weights in np.random.default_rng(0).dirichlet([1, 1, 1], 5):
        circuit, params = jspn.build(
            Sum([Product([Bernoulli(0, 2 / 3), Bernoulli(1, 2 / 3)]) for _ in weights], weights)
        )
        new, info = jspn.cccp(circuit, 0).step(params, x)
        assert_close(new.log_weights, params.log_weights)
        assert_close(info.objective, np.log(2 / 9 * 2 / 9 * 4 / 9) / 3)
        assert_close(
            jspn.mean_gradient(circuit, params, jspn.expected_counts(circuit, params, x)).log_weights, np.zeros(15)
        )


def test_completeness_and_decomposability():
    a, b = Bernoulli(0, 0.5), Bernoulli(1, 0.5)
    cases = [
        Sum([a, b]),
        Product([a, a]),
        Sum([a, Product([a, a, b])]),
        random_dag(0),
        jspn.build(random_dag(0)).circuit,
    ]
    assert [(jspn.is_complete(each), jspn.is_decomposable(each)) for each in cases] == [
        (False, True),
        (True, False),
        (False, False),
        (True, True),
        (True, True),
    ]


@pytest.mark.parametrize("enumerates", [True, False])
def test_determinism(enumerates, monkeypatch):
    monkeypatch.setattr(determinism, "MAX_ROWS", 2**16 * enumerates)

    def parity(odd):  # no single variable tells the two parities apart
        return Sum([Product([Indicator(0, k), Indicator(1, k ^ odd)]) for k in (0, 1)])

    assert jspn.is_deterministic(jspn.build(Sum([parity(0), parity(1)])).circuit)
    assert not jspn.is_deterministic(jspn.build(Sum([parity(0), parity(1), parity(0)])).circuit)
    circuit, params = jspn.build(Sum([Bernoulli(0, 0.0), Bernoulli(0, 1.0)]))
    assert jspn.is_deterministic(circuit, params)
    assert not jspn.is_deterministic(circuit)


@needs_shared
def test_published_circuits():
    circuit = jspn.load(SHARED / "models/zhao/nltcs.spn.txt").circuit
    assert (jspn.cardinality(circuit), circuit.size, jspn.is_deterministic(circuit)) == (297, 3515, False)
    assert jspn.is_deterministic(jspn.load(SHARED / "models/psdd/kdd-6k.psdd").circuit)
