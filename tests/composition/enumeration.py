"""Brute force in float64 on the arrays of a model, over all of its rows. Nothing here uses the engine.

A real or adaptive column is enumerated on a fine grid, so a model here may have one such column.
"""

import itertools
from functools import cached_property

import jax
import numpy as np

import jspn
from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE
from jspn.model.inspect import Nodes
from tests.oracles import distribution

STEP = 1e-5  # of finite differences


def value(model, rows, add=np.sum, chosen=None):
    """f(x) by the definition, with NaN summed out. With ``add=np.max``, the value of the best induced tree.

    ``chosen`` gives some sums the only child that they may take.
    """
    circuit, nodes, values = model.circuit, Nodes(*model), []
    rows, factors = np.array(rows, float, ndmin=2), 1
    for index, bins in circuit.schema.codebooks.items():
        rows[:, index], log_factors = bins.locate(rows[:, index])
        factors = factors * np.exp(log_factors)
    for node, kind in enumerate(circuit.graph.kind):
        x, weights = rows[:, circuit.graph.variable[node]], np.exp(nodes.log_weights(node))
        children = np.array([values[child] for child in circuit.graph.children_of(node)])
        if kind == PRODUCT:
            values.append(children.prod(0))
        elif kind == SUM:
            weights = weights * (np.arange(len(weights)) == chosen[node]) if node in (chosen or ()) else weights
            values.append(add(weights[:, None] * children, 0))
        elif kind == TABLE:
            values.append(add(weights[:, None] * (np.isnan(x) | (x == np.arange(len(weights))[:, None])), 0))
        elif kind == INDICATOR:
            values.append(1.0 * (np.isnan(x) | (x == circuit.argument[node])))
        else:
            values.append(_density(nodes.leaf(node), x))
    return values[-1] * factors


def _density(leaf, x):
    if isinstance(leaf, jspn.Gaussian):  # SciPy takes a millisecond to make a distribution
        return np.where(
            np.isnan(x), 1, np.exp(-(((x - leaf.mean) / leaf.std) ** 2) / 2) / leaf.std / np.sqrt(2 * np.pi)
        )
    law, mass = distribution(leaf), np.diff(leaf.breaks) @ leaf.densities if isinstance(leaf, jspn.Histogram) else 1
    return mass * np.where(np.isnan(x), 1, (law.pmf if leaf.kind == "count" else law.pdf)(x))


class Enumeration:
    """``values`` has those of each variable, which are evenly spaced."""

    def __init__(self, model, values):
        self.model, self.values = jspn.Model(*model), [np.array(each, float) for each in values]
        self.rows = np.array(list(itertools.product(*self.values)))
        self.widths = np.array([each[1] - each[0] for each in self.values])
        self.is_finite = np.array([each.kind != "real" and each.bins is None for each in model[0].variables])

    def of(self, model):
        """Of another model of the same variables, or of other parameters."""
        return Enumeration((self.model.circuit, model) if isinstance(model, jspn.Params) else model, self.values)

    def masses(self, **options):
        return value(self.model, self.rows, **options) * self.widths.prod()

    @cached_property
    def mass(self):
        return self.masses()

    @property
    def probs(self):
        return self.mass / self.mass.sum()

    def likelihoods(self, cells, logs=None):
        """(rows of evidence, all rows). Observed cells must be among the values."""
        cells = np.array(cells, float, ndmin=2)[:, None]
        result = np.where(np.isnan(cells), 1, (cells == self.rows) / self.widths).prod(-1)
        for index in np.flatnonzero(self.is_finite) if logs is not None else ():
            result = result * np.exp(np.nan_to_num(logs[:, index], neginf=-np.inf))[:, self.rows[:, index].astype(int)]
        return result

    def posteriors(self, likelihoods):
        return (joint := likelihoods * self.mass) / joint.sum(1, keepdims=True)

    def log_probs(self, likelihoods):
        return np.log(likelihoods @ self.probs)

    @cached_property
    def slopes(self):
        """Of the mass of each row in each parameter, in the form of `Params` with a further, last axis."""
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda leaf: np.array(leaf, float), self.model.params))

        def moved(leaf, index, step):
            before, leaf[index] = leaf[index], leaf[index] + step
            mass, leaf[index] = self.of(jax.tree.unflatten(structure, leaves)).mass, before
            return mass

        def slope(leaf, index):
            if leaf is leaves[0] and 0 < (weight := np.exp(leaf[index])) < STEP**2:
                # A step in the logarithm of so small a weight would be lost in rounding, so the weight itself moves.
                return weight * (moved(leaf, index, np.log1p(STEP / weight)) - self.mass) / STEP
            return (moved(leaf, index, STEP) - moved(leaf, index, -STEP)) / (2 * STEP)

        def slopes(leaf):
            return np.reshape([slope(leaf, index) for index in np.ndindex(leaf.shape)], (*leaf.shape, len(self.rows)))

        return jax.tree.unflatten(structure, list(map(slopes, leaves)))

    def counts(self, likelihoods, weight):
        """The gradient of Σ weight · log f(evidence)."""
        return jax.tree.map(lambda slope: slope @ (weight / (likelihoods @ self.mass) @ likelihoods), self.slopes)

    def gradient(self, likelihoods, weight):
        prior = self.counts(np.ones((1, len(self.rows))), np.ones(1))
        return jax.tree.map(np.subtract, self.counts(likelihoods, weight / weight.sum()), prior)

    @cached_property
    def hidden(self):
        """The scope and the named sums of each hidden variable, by falling scope."""
        circuit, scopes, sums = self.model.circuit, [], {}
        for node in range(circuit.num_nodes):
            below = [scopes[child] for child in circuit.graph.children_of(node)]
            scopes.append(frozenset().union(*below) or frozenset([circuit.graph.variable[node]]))
            is_idle = len(below) > 1 == len(set(circuit.graph.children_of(node)))  # as the transitions of one step are
            if circuit.graph.kind[node] == SUM and circuit.is_named[node] and not is_idle:
                sums.setdefault((scopes[node], "component" in circuit.name_of(node)), []).append(node)
        in_order = sorted(sums.items(), key=lambda each: (-len(each[0][0]), each[0][1], each[1][0]))
        return [(scope, nodes) for (scope, _), nodes in in_order]

    def mass_of_states(self, states):
        """Of each row, jointly with these states of the first hidden variables. None leaves one free."""
        pairs = zip(self.hidden, states, strict=False)
        return self.masses(chosen={node: state for (_, sums), state in pairs if state is not None for node in sums})
