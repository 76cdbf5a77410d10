"""Each circuit makes the planner take one path, which must equal brute force and the reference."""

import jax
import numpy as np
import pytest

import jspn
from jspn.planner.program import DenseSums, TuckerSums
from jspn.runtime.programs import program_of
from tests import oracles
from tests.limits import CPU, plan_as_for
from tests.oracles import assert_close, assert_never_falls, hidden_chain


def leaves(rng, scope):
    return [jspn.Categorical(int(v), rng.uniform(0.1, 1, 2) * [1, rng.random() > 0.02]) for v in scope]


def sparse_tree(rng):
    """Many small scopes among many variables."""
    parts = np.split(rng.permutation(240), 60)
    mixtures = [jspn.Sum([jspn.Product(leaves(rng, part)) for _ in range(8)], rng.uniform(0, 1, 8)) for part in parts]
    return jspn.Sum([jspn.Product(mixtures), *(jspn.Product(leaves(rng, range(240))) for _ in range(2))])


def deep_dag(rng, top=1):
    pool = leaves(rng, [0, 0, 0])
    for v in range(1, 14):
        pool = [
            jspn.Sum(
                [jspn.Product([pool[rng.integers(len(pool))], *leaves(rng, [v])]) for _ in range(count)],
                rng.uniform(0, 1, count) * (np.arange(count) != 2),
            )
            for count in rng.integers(1, 5, 4)
        ]
    return jspn.Sum(pool * top)


def alternating(rng):
    below = [[]] * 3
    for v in range(14):
        products = [jspn.Product([*leaves(rng, [v]), *rest]) for rest in below]
        below = [
            [jspn.Sum(products if v % 2 else [products[k], products[k - 1]], rng.uniform(0.1, 1, 2 + v % 2))]
            for k in range(3)
        ]
    return jspn.Sum([own[0] for own in below])


def pairs(rng, is_shared=False):
    """Tucker layers over 6 and 7 nodes, with zero weights, in which each sum lists the products in its own order."""

    def layer(left, right):
        products = [jspn.Product([one, other]) for one in left for other in right]
        orders = (rng.permutation(len(products)) for _ in range(6))
        return products, [
            jspn.Sum([products[k] for k in order], rng.uniform(0, 1, len(order)) * (order % 5 > 0)) for order in orders
        ]

    (products, first), (_, second) = (layer(leaves(rng, [v] * 6), leaves(rng, [v + 1] * 7)) for v in (0, 2))
    top = layer(first, [*second, jspn.Product(leaves(rng, [2, 3]))])[1]
    return jspn.Sum(top + [jspn.Product([products[0], second[0]])] * is_shared)


def blocks_of_many_sizes(rng):
    """Five sets of leaves, under 2, 4, 6, 8 and 10 sums."""
    sets = [leaves(rng, [v] * 3) for v in range(5)]
    sums = [[jspn.Sum(own, rng.uniform(0, 1, 3)) for _ in range(2 + 2 * v)] for v, own in enumerate(sets)]
    return jspn.Sum([jspn.Product([own[k % len(own)] for own in sums]) for k in range(10)])


def has_tucker_layer(program):
    return any(isinstance(layer.sums, TuckerSums) for layer in program.layers)


def is_dense(layer):
    return isinstance(layer.sums, DenseSums)


PATHS = {
    "gathered leaves": (sparse_tree, lambda program: any(len(layer.entry) > 1 for layer in program.tables)),
    "scan": (deep_dag, lambda program: len(program.groups) == 1 and len(program.layers[0].first_slot) > 10),
    "wide root": (
        lambda rng: deep_dag(rng, 100),
        lambda program: [group[0].products.terms.count for group in program.groups][1:] == [400],
    ),
    "dense levels": (
        lambda rng: hidden_chain(4, 6),
        lambda program: sum(is_dense(group[0]) for group in program.groups) == 3,
    ),
    "dense scan": (
        lambda rng: hidden_chain(12, 3),
        lambda program: is_dense(program.layers[0]) and len(program.groups) == 2,
    ),
    "blocks cut to one size": (blocks_of_many_sizes, lambda program: program.layers[0].node.shape[1] == 30),
    "Tucker": (pairs, has_tucker_layer),
    "products that others read": (lambda rng: pairs(rng, True), lambda program: not has_tucker_layer(program)),
    "both in each step": (alternating, lambda program: sorted(map(is_dense, program.groups[0])) == [False, True]),
}


@pytest.mark.parametrize("path", PATHS)
def test_every_path_is_exact(path, monkeypatch):
    plan_as_for(monkeypatch, CPU)
    (make, is_taken), rng = PATHS[path], np.random.default_rng(0)
    circuit, params = jspn.build(root := make(rng))
    assert is_taken(program_of(circuit))
    x = np.where(rng.random((301, circuit.num_variables)) < 0.1, np.nan, rng.random((301, circuit.num_variables)) < 0.1)
    x = x[oracles.value(root, x) > 0]
    assert len(x) > 20
    assert_close(jspn.log_value(circuit, params, x), np.log(oracles.value(root, x)))
    expected = jax.jit(jax.grad(lambda p: jspn.log_value(circuit, p, x, engine="reference").sum()))(params)
    assert_close(jspn.expected_counts(circuit, params, x).counts, expected.log_weights, 1e-4)
    assert_close(jspn.log_value(circuit, jspn.normalize(circuit, params), x), jspn.log_prob(circuit, params, x), 1e-4)


def test_a_dense_block_keeps_the_only_child_with_weight():
    children = [jspn.Gaussian(0, mean, 0.1) for mean in (0, 10, 20, 30, 40)]
    sums = [jspn.Sum(children, np.eye(5)[k]) for k in range(5)]
    root = jspn.Sum([jspn.Product([own, jspn.Indicator(1, k)]) for k, own in enumerate(sums)])
    circuit, params = jspn.build(root)
    assert any(map(is_dense, program_of(circuit).layers))
    x = [[10.0, 0], [10.0, 1]]
    assert_close(jspn.log_prob(circuit, params, x), oracles.distribution(children[0]).logpdf([10, 0]) - np.log(5))
    fast = jax.vmap(lambda p: jspn.expected_counts(circuit, p, x).counts)(jax.tree.map(lambda a: a[None], params))
    assert_close(
        fast[0], jax.grad(lambda p: jspn.log_value(circuit, p, x, engine="reference").sum())(params).log_weights
    )


def test_pairs_give_the_best_tree_and_fair_draws():
    circuit, params = jspn.build(root := pairs(np.random.default_rng(0)))
    rows = oracles.all_rows([2] * 4)
    assert_close(jspn.mpe(circuit, params), rows[oracles.value(root, rows, np.maximum.reduce).argmax()])
    evidence = np.tile([np.nan, 1, np.nan, np.nan], (20_000, 1))
    draws = np.asarray(jspn.sample(circuit, params, jax.random.key(0), evidence=evidence)).reshape(-1, 4)
    expected = oracles.value(root, rows) * rows[:, 1]
    assert_close((draws[:, None] == rows).all(2).mean(0), expected / expected.sum(), 0.01)


def test_pairs_keep_the_only_product_with_weight():
    left, right = ([jspn.Gaussian(v, 10.0 * k, 0.1) for k in range(6)] for v in (0, 1))
    products = [jspn.Product([one, other]) for one in left for other in right]
    root = jspn.Sum([jspn.Product([jspn.Sum(products, np.eye(36)[7 * k + 1]), jspn.Indicator(2, k)]) for k in range(3)])
    circuit, params = jspn.build(root)
    assert has_tucker_layer(program_of(circuit))
    x = [[10.0, 10.0, 0], [10.0, 20.0, 1]]
    assert_close(jspn.log_value(circuit, params, x), jspn.log_value(circuit, params, x, engine="reference"))
    expected = jax.grad(lambda p: jspn.log_value(circuit, p, x, engine="reference").sum())(params)
    jax.tree.map(assert_close, jspn.expected_counts(circuit, params, x).gradient, expected)


def test_a_long_chain_is_finite_and_monotone():
    circuit, params = jspn.build(hidden_chain(2000, 2))
    assert len(program_of(circuit).groups) == 2
    x = np.random.default_rng(0).random((64, 2000)) < 0.3
    assert_never_falls(jspn.fit(jspn.cccp(circuit, 0), params, x, max_iter=6, tol=0).history.train)
