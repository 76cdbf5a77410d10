"""A step of each rule against its formula, with counts and gradients from enumeration."""

import jax
import numpy as np
import optax

import jspn
from jspn.graph.dag import SUM
from jspn.model.builder import log
from tests.composition.kinds import rows_with_gaps
from tests.composition.queries import likelihoods, tolerance
from tests.oracles import assert_close

RATE, SMOOTHING = 0.05, 0.01


def score(oracle, evidence, params):
    return np.average(oracle.of(params).log_probs(likelihoods(oracle, evidence)), weights=evidence.weight)


def assert_keeps_any_constraint(oracle, params):
    assert not oracle.model.circuit.has_hard_zeros or np.array_equal(oracle.of(params).mass > 0, oracle.mass > 0)


def for_each_row(circuit, function, *vectors):
    """The first vector, with ``function`` of all at each table of a Bayesian network."""
    result, first = np.array(vectors[0], float), circuit.weight_offsets[-1]
    for layout in circuit.shared.layouts if circuit.has_network else ():
        table = slice(first, first := first + np.prod(layout.shape, dtype=int))
        if layout.is_conditional:
            result[table] = function(*(np.reshape(each[table], layout.shape) for each in vectors)).ravel()
    return result


def with_rows_at_one(circuit, weights):
    return for_each_row(circuit, lambda table: table / table.sum(-1, keepdims=True), weights)


def with_functions_kept(model, weights):
    """The new weights, but the old ones at each sum over a dependent label alone, which no rule changes."""
    (circuit, params), graph = model, model.circuit.graph
    is_kept = np.zeros(circuit.num_weights, bool)
    for node in np.flatnonzero(graph.kind == SUM) if circuit.relations else ():
        below = node
        while graph.kind[below] == SUM:
            below = graph.children_of(below)[0]
        if graph.is_leaf[below] and circuit.variables[graph.variable[below]].determinant:
            is_kept[circuit.weights_of(np.array([node]))] = True
    return np.where(is_kept, np.exp(params.log_weights), weights)


def assert_gradient_step(new, move, oracle, evidence):
    """``move`` gives the new weights from the old ones and the gradient in their logarithms."""
    (circuit, params), gradient = oracle.model, oracle.gradient(likelihoods(oracle, evidence), evidence.weight)
    weights = np.exp(np.asarray(params.log_weights, float))
    of_weights = for_each_row(circuit, lambda g, w: g - w * g.sum(-1, keepdims=True), gradient.log_weights, weights)
    with np.errstate(invalid="ignore"):
        expected = with_rows_at_one(circuit, np.nan_to_num(move(weights, of_weights)))
    assert_close(np.exp(new.log_weights), with_functions_kept(oracle.model, expected), 1e-4)
    leaves = jax.tree.map(lambda old, slope: old + RATE * slope, params.leaves, gradient.leaves)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), new.leaves, leaves)
    assert_keeps_any_constraint(oracle, new)


def gradient_rules(oracle, evidence):
    moves = {
        jspn.pgd: lambda w, g: np.maximum(w + RATE * g / w, np.minimum(w, 0.01)),
        jspn.eg: lambda w, g: w * np.exp(RATE * g / w),
        jspn.sma: lambda w, g: w * np.exp(RATE * g),
    }
    circuit, params = oracle.model
    for rule, move in moves.items():
        assert_gradient_step(
            rule(circuit, RATE, line_search=False).update(params, evidence.given), move, oracle, evidence
        )
    searched = jspn.sma(circuit, 30.0).update(params, evidence.given)
    assert score(oracle, evidence, searched) > score(oracle, evidence, params)


def optimizer(oracle, evidence):
    circuit, params = oracle.model
    for each in jspn.optimizer(circuit, optax.sgd(RATE)), jspn.stochastic(jspn.sma(circuit), RATE):
        new, _ = each.update(params, each.init(params), evidence.given)
        assert_gradient_step(new, lambda w, g: w * np.exp(RATE * g), oracle, evidence)


def cccp(oracle, evidence):
    """With ties it counts nothing for gaps, which no formula of the gradient says. A second step must then climb."""
    circuit, params = oracle.model
    rule, weights = jspn.cccp(circuit, SMOOTHING), likelihoods(oracle, evidence)
    new = rule.update(params, evidence.given)
    is_known = ~np.isnan(evidence.cells) | (evidence.logs is not None and np.nan_to_num(evidence.logs).any(-1))
    if is_known.all() or not circuit.has_ties or circuit.has_network:
        counts = oracle.counts(weights, evidence.weight).log_weights + SMOOTHING
        counts *= np.isfinite(params.log_weights) | (not circuit.has_hard_zeros)
        node = np.repeat(np.arange(circuit.num_nodes), circuit.weight_counts)
        own = np.flatnonzero(~circuit.is_reader[node])  # shared weights have no closed form; see test_sharing.py
        expected = np.zeros(circuit.num_weights)
        expected[own] = counts[own] / np.bincount(node[own], counts[own])[node[own]]
        assert_close(np.exp(new.log_weights)[own], with_functions_kept(oracle.model, expected)[own], tolerance(oracle))
        for name in circuit.names if circuit.has_network else ():
            table = jspn.get_params(circuit, params._replace(log_weights=log(counts)), name)["probs"]
            assert_close(jspn.get_params(circuit, new, name)["probs"], table / table.sum(-1, keepdims=True), 1e-4)
    if np.array_equal(weights, oracle.likelihoods(rows := rows_with_gaps(oracle))):  # however that was said
        jax.tree.map(
            lambda *pair: assert_close(*pair, 1e-4), new, rule.update(params, jspn.Batch(rows, evidence.weight))
        )
    again = jspn.cccp(circuit, 1e-6).update(new, evidence.given)
    assert score(oracle, evidence, again) > score(oracle, evidence, new)
    assert_keeps_any_constraint(oracle, again)


def stepwise_em(oracle, evidence):
    """A whole step on all rows is CCCP."""
    params, rule = oracle.model.params, jspn.cccp(oracle.model.circuit, SMOOTHING)
    stepwise = jspn.stochastic(rule, 1.0)
    new, _ = stepwise.update(params, stepwise.init(params), evidence.given)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-3), new, rule.update(params, evidence.given))


def blurred(oracle, evidence):
    circuit, params = oracle.model
    new = jspn.blurred(jspn.cccp(circuit), rows_with_gaps(oracle)).update(params, evidence.given)
    assert_close(oracle.of(new).mass.sum(), 1, tolerance(oracle))
    assert not np.allclose(new.log_weights, jspn.cccp(circuit).update(params, evidence.given).log_weights)
    assert_keeps_any_constraint(oracle, new)


def a_rule_of_ones_own(oracle, evidence):
    """It knows nothing of constraints."""
    circuit, params = oracle.model
    rule = jspn.make_rule(circuit, lambda old, found, _: old._replace(log_weights=jax.numpy.log1p(found.counts)))
    new, counts = rule.update(params, evidence.given), oracle.counts(likelihoods(oracle, evidence), evidence.weight)
    is_free = np.isfinite(params.log_weights) | (not circuit.has_hard_zeros)
    expected = with_rows_at_one(circuit, is_free * (1 + counts.log_weights))
    assert_close(np.exp(new.log_weights), with_functions_kept(oracle.model, expected), tolerance(oracle))


def fit(oracle, evidence):
    """The first step of CCCP normalises the nodes, and may fall."""
    circuit, params = oracle.model
    result = jspn.fit(jspn.cccp(circuit, 1e-6), params, evidence.given, max_iter=3, tol=0, devices=())
    assert_close(
        result.history.train[[0, -1]], [score(oracle, evidence, each) for each in (params, result.params)], 2e-3
    )
    assert result.history.train[-1] > result.history.train[0] + 1e-3
    assert_keeps_any_constraint(oracle, result.params)


OF_EVIDENCE = [gradient_rules, optimizer, cccp, stepwise_em, blurred, a_rule_of_ones_own, fit]
