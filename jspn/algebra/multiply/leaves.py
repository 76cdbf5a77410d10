"""The products of pairs of leaves."""

import math
from collections import defaultdict

import numpy as np

from jspn.algebra.multiply.factors import factors_of
from jspn.algebra.multiply.pairs import STRIDE, Pairs, joined
from jspn.algebra.values import leaf_log_values
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, INDICATOR, TABLE
from jspn.graph.ragged import in_parts, ranges
from jspn.graph.size import Size
from jspn.leaves.gaussian import Gaussian
from jspn.model.builder import Builder
from jspn.model.inspect import Nodes
from jspn.variables.variable import column_name


def add_leaves(
    builder: Builder, models: list[Nodes], prefixes: list[str], leaves: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """The node for each pair in ``leaves``."""
    nodes, added = np.array(np.divmod(leaves, STRIDE)), np.zeros(len(leaves), int)
    sides, variable = list(zip(models, nodes, strict=True)), models[0].graph.variable[nodes[0]]
    lengths = np.array([_lengths(model, own) for model, own in sides])
    is_indicator = np.array([model.graph.kind[own] == INDICATOR for model, own in sides])

    agree = is_indicator.all(0) & (lengths[0] == lengths[1])
    added[agree] = builder.extend(INDICATOR, variable[agree], lengths[0, agree] - 1, np.zeros(agree.sum(), int), (), ())
    finite = np.flatnonzero(~agree & (lengths.min(0) < np.inf))
    added[finite] = _tables(builder, models, prefixes, nodes[:, finite], lengths.min(0)[finite].astype(int), pairs)
    builder.has_hard_zeros |= bool(is_indicator[:, finite].any())
    unbounded = np.flatnonzero(lengths.min(0) == np.inf)
    pairs.count(Size(parametric_leaves=len(unbounded)))
    added[unbounded] = _gaussians(builder, models, prefixes, nodes[:, unbounded])
    return added


def _lengths(model: Nodes, leaves: np.ndarray) -> np.ndarray:
    """How many values from 0 on a leaf gives any mass."""
    kind = model.graph.kind[leaves]
    lengths = (model.circuit.argument[leaves] + (kind == INDICATOR)).astype(float)
    owners, owner = np.unique(model.circuit.owner[leaves[kind >= FAMILY]], return_inverse=True)
    lengths[kind >= FAMILY] = np.array([model.parametric[each].num_values() or np.inf for each in owners])[owner]
    return lengths


def _tables(
    builder: Builder, models: list[Nodes], prefixes: list[str], nodes: np.ndarray, lengths: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """If either of two leaves has a name, their product reads both. If both have, it is named after them."""
    circuits, variable = [model.circuit for model in models], models[0].graph.variable[nodes[0]]
    is_named = np.all([circuit.is_named[own] for circuit, own in zip(circuits, nodes, strict=True)], axis=0)
    owners = joined(circuits[0].owner[nodes[0]], circuits[1].owner[nodes[1]], 0)
    _, first, inverse = np.unique(
        np.where(is_named, owners, -1 - np.arange(len(owners))), return_index=True, return_inverse=True
    )
    pairs.count(Size(weights=lengths[first].sum()))

    tables = []
    for part in in_parts(first, lengths):
        values = ranges(np.zeros_like(part), lengths[part]).astype(float)
        entries = [
            leaf_log_values(model, np.repeat(own[part], lengths[part]), values)
            for model, own in zip(models, nodes, strict=True)
        ]
        tables.append(
            builder.extend(TABLE, variable[part], lengths[part], np.zeros_like(part), (), entries[0] + entries[1])
        )
    added, named = np.concatenate(tables)[inverse], first[is_named[first]]
    labels = [
        [f"{prefix}{circuit.name_of(node)}" for node in own[named].tolist()]
        for circuit, prefix, own in zip(circuits, prefixes, nodes, strict=True)
    ]
    builder.ties.name(added[named], [f"({one})×({other})" for one, other in zip(*labels, strict=True)])
    keeps_a_name = np.any(
        [(circuit.is_named | circuit.is_reader)[own] for circuit, own in zip(circuits, nodes, strict=True)], axis=0
    )
    if len(readers := first[keeps_a_name[first]]):
        sides = zip(models, prefixes, nodes[:, readers], strict=True)
        builder.shared.read(added[readers], np.hstack([factors_of(builder, *side, lengths[readers]) for side in sides]))
    follows = first[inverse] != np.arange(len(inverse))
    added[follows] = builder.copies(added[follows], variable[follows])
    return added


def _gaussians(builder: Builder, models: list[Nodes], prefixes: list[str], nodes: np.ndarray) -> list[int]:
    """Products of the same two sets of parameters are tied. They take the names of the side that has more of them."""
    owners = [model.circuit.owner[own].tolist() for model, own in zip(models, nodes, strict=True)]
    names = [[model.circuit.name_of(node) for node in own] for model, own in zip(models, owners, strict=True)]
    side = int(len(set(names[1]) - {None}) > len(set(names[0]) - {None}))
    partners: dict[int, dict[int, int]] = defaultdict(dict)
    for own, other in zip(owners[side], owners[1 - side], strict=True):
        partners[own].setdefault(other, len(partners[own]))

    added = []
    for at, (own, other) in enumerate(zip(owners[side], owners[1 - side], strict=True)):
        leaf, log_factor = _product_of_gaussians(models, *nodes[:, at])
        added.append(builder.sum([node := builder.leaf(leaf)], [log_factor]))
        if (name := names[side][at]) is not None:
            builder.ties.name(node, [prefixes[side] + name + f"/{partners[own][other]}" * (len(partners[own]) > 1)])
    return added


def _product_of_gaussians(models: list[Nodes], *nodes: int) -> tuple[Gaussian, float]:
    """N(a, s²)·N(b, t²) is a Gaussian, times N(a − b | 0, s² + t²)."""
    one, other = (model.leaf(node) for model, node in zip(models, nodes, strict=True))
    if type(one) is not Gaussian or type(other) is not Gaussian:
        where = column_name(one.variable, models[0].circuit.variables[one.variable].name)
        raise StructureError(f"{where}: a {type(one).__name__} times a {type(other).__name__} is no leaf that jspn has")
    spread, apart = math.hypot(one.std, other.std), other.mean - one.mean
    leaf = Gaussian(one.variable, one.mean + apart * (one.std / spread) ** 2, one.std * other.std / spread)
    return leaf, -((apart / spread) ** 2) / 2 - math.log(spread * math.sqrt(math.tau))
