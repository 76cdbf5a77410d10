"""Finds the sums that *decide* the asked variables: once these have values, at most one child is not 0.

A bound may take the largest child of such a sum in place of the total (Choi, Friedman and Van den Broeck, 2022).
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import INDICATOR, SUM, TABLE
from jspn.graph.ragged import offsets_of
from jspn.model.circuit import Circuit
from jspn.model.determinism import is_deterministic

MOST_BYTES = 2**30  # of the sets of values; a larger circuit is searched without them
NODE_BYTES = 40


class Decisions(NamedTuple):
    """Sets of variables are bits of Python's integers: that of each is the one after the bits of its values."""

    bit: list[int]  # of each variable
    kinds: list[tuple[int, int]]  # the variables in which a sum's children all differ, and its scope
    kind: np.ndarray  # of each node; 0 for one that is no sum of several children


def deciding_sums(circuit: Circuit, is_asked: np.ndarray, is_summed: np.ndarray) -> np.ndarray:
    """(nodes,). The other variables are observed."""
    if not is_summed.any() and circuit.shared is not None and circuit.shared.is_network:
        return circuit.graph.kind == SUM
    if (decisions := circuit.derived("decisions", lambda: _decisions(circuit))) is None:
        return np.zeros(circuit.num_nodes, bool)
    asked, summed = (sum(1 << decisions.bit[at] for at in np.flatnonzero(each)) for each in (is_asked, is_summed))
    by_a_variable = np.array([bool(differing & asked) for differing, _ in decisions.kinds])
    # In a deterministic circuit, all the variables of a scope decide its sums together.
    by_all = np.array([bool(scope & asked) and not scope & summed for _, scope in decisions.kinds])
    return np.asarray(
        (by_a_variable | (by_all & bool((by_all & ~by_a_variable).any() and is_deterministic(circuit))))[decisions.kind]
    )


def _decisions(circuit: Circuit) -> Decisions | None:
    """From the values that each variable can have under each node. Only indicators and hard zeros rule any out."""
    graph, possible = circuit.graph, _possible_values(circuit)
    widths = np.ones(circuit.num_variables, int)
    np.maximum.at(
        widths, graph.variable[list(possible)], np.array([own.bit_length() for own in possible.values()], int)
    )
    start = offsets_of(widths + 1).tolist()
    if not possible or circuit.num_nodes * (NODE_BYTES + start[-1] // 8) > MOST_BYTES:
        return None
    guards = sum(1 << (end - 1) for end in start[1:])
    filled = (1 << start[-1]) - 1 - guards  # added to a set of values, it carries into the bits of their variables

    variables, all_values = (
        graph.variable[: circuit.num_leaves].tolist(),
        [(1 << width) - 1 for width in widths.tolist()],
    )
    values = [possible.get(leaf, all_values[variable]) << start[variable] for leaf, variable in enumerate(variables)]
    kinds, kind, has_choice = (
        {(0, 0): 0},
        np.zeros(len(graph), np.int32),
        ((graph.kind == SUM) & (graph.fan_in > 1)).tolist(),
    )
    for node, children in graph.inner_nodes():
        any_child = two_children = 0
        for child in children:
            two_children |= any_child & values[child]
            any_child |= values[child]
        values.append(any_child)
        if has_choice[node]:
            scope = (any_child + filled) & guards
            kind[node] = kinds.setdefault((scope & ~(two_children + filled), scope), len(kinds))
    return Decisions([end - 1 for end in start[1:]], list(kinds), kind)


def _possible_values(circuit: Circuit) -> dict[int, int]:
    """For the leaves that rule out some, a bit for each of the others."""
    indicators, tables = (np.flatnonzero(circuit.graph.kind == kind).tolist() for kind in (INDICATOR, TABLE))
    possible = {leaf: 1 << int(circuit.argument[leaf]) for leaf in indicators}
    if circuit.hard_zeros is not None and tables:
        is_live = circuit.all_weights(np.where(circuit.hard_zeros, -np.inf, 0)) == 0
        for leaf in tables:
            if (own := is_live[circuit.first_weight[leaf] :][: circuit.argument[leaf]]).any() and not own.all():
                possible[leaf] = int.from_bytes(np.packbits(own, bitorder="little").tobytes(), "little")
    # A bin of an adaptive column is not one of its values.
    has_codebook = circuit.schema.has_codebook[circuit.graph.variable]
    return {leaf: own for leaf, own in possible.items() if not has_codebook[leaf]}
