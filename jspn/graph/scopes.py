"""Completeness and decomposability, checked in linear time and memory.

Explicit scopes take nodes × variables bits. Instead each variable draws a random key, and a
scope is the sum of its keys, repeats included. If the children of every sum agree, and the root
has each key once, then no product repeats a variable. Two scopes collide with probability 2⁻⁶⁴.
"""

from collections.abc import Callable
from operator import add
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import SUM, Graph
from jspn.graph.ragged import in_parts

KEY_MASK = 2**64 - 1


class Scopes(NamedTuple):
    """The scope of each node of an ordered graph."""

    key: np.ndarray  # equal for equal scopes, in any graph
    size: np.ndarray


def scopes_of(graph: Graph) -> Scopes:
    key = np.where(graph.is_leaf, mixed(graph.variable), np.uint64(0))
    return Scopes(_combined(graph, key, np.add), count_in_scopes(graph, graph.is_leaf))


def count_in_scopes(graph: Graph, counts: np.ndarray) -> np.ndarray:
    """How many variables of each scope have leaves that ``counts`` marks."""
    return _combined(graph, counts.astype(float), np.add)


def spans_of(graph: Graph, counts: np.ndarray) -> np.ndarray:
    """(nodes, 2): the first variable of each scope and the one past its last, or (0, 0) if it has gaps.

    Only the leaves that ``counts`` marks are part of a scope.
    """
    size = count_in_scopes(graph, counts)
    first = _combined(graph, np.where(counts, graph.variable, np.inf), np.minimum)
    last = _combined(graph, np.where(counts, graph.variable, -np.inf), np.maximum)
    return np.where((last + 1 - first == size)[:, None], np.stack([first, last + 1], axis=1), 0).astype(np.int32)


def mixed(numbers: np.ndarray) -> np.ndarray:
    """A random key for each number, by the finaliser of SplitMix64."""
    key = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        key = (key ^ (key >> np.uint64(shift))) * np.uint64(factor)
    return key ^ (key >> np.uint64(31))


def _combined(graph: Graph, values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """A product combines its children's values, and a sum has its first child's. Inner nodes start neutral."""
    read = graph.first_choices()
    parents, values = read.parents, values.copy()
    direct = read.is_leaf[read.children]
    combine.at(values, parents[direct], values[read.children[direct]])
    of_two: Any = (
        _add_keys if values.dtype == np.uint64 else {"add": add, "minimum": min, "maximum": max}[combine.__name__]
    )
    numbers = values.data
    for parent, child in zip(parents[~direct].data, read.children[~direct].data, strict=True):
        numbers[parent] = of_two(numbers[parent], numbers[child])
    return values


def _add_keys(left: int, right: int) -> int:
    return (left + right) & KEY_MASK


def check_scopes(graph: Graph, name: Callable[[int], str]) -> None:
    """Raises `StructureError` unless the ordered ``graph`` is complete and decomposable."""
    (key, size), variables = scopes_of(graph), np.unique(graph.variable[graph.is_leaf])
    for sums in in_parts(np.flatnonzero(graph.kind == SUM), graph.fan_in):
        edges, parents = graph.edges_of(sums), np.repeat(sums, graph.fan_in[sums])
        if (differs := key[graph.children[edges]] != key[parents]).any():
            _raise_incomplete(graph, int(parents[differs.argmax()]), int(edges[differs.argmax()]), name)
    if size[-1] != len(variables) or key[-1] != mixed(variables).sum():
        scope_of(graph, len(graph) - 1, name)


def scope_of(graph: Graph, node: int, name: Callable[[int], str] = str) -> set[int]:
    """The variables of one induced tree under ``node``. Raises at a product that repeats one."""
    trail: list[tuple[int, int]] = [(node, -1)]  # each visit, and the visit that led to it
    visit_of: dict[int, int] = {}
    stack = [0]
    while stack:
        visit = stack.pop()
        current = trail[visit][0]
        if graph.is_leaf[current]:
            variable = int(graph.variable[current])
            other = visit_of.setdefault(variable, visit)
            if other != visit:
                while other != visit:  # up to the common ancestor
                    other, visit = min(other, visit), trail[max(other, visit)][1]
                raise StructureError(
                    f"{name(trail[visit][0])} is not decomposable: two of its children cover variable {variable}"
                )
        for child in graph.children_of(current)[: 1 if graph.kind[current] == SUM else None]:
            stack.append(len(trail))
            trail.append((int(child), visit))
    return set(visit_of)


def _raise_incomplete(graph: Graph, node: int, edge: int, name: Callable[[int], str]) -> NoReturn:
    first = scope_of(graph, int(graph.children_of(node)[0]), name)
    other = scope_of(graph, int(graph.children[edge]), name)
    raise StructureError(
        f"{name(node)} is not complete: variable {min(first ^ other)} is under only one of "
        f"its children 0 and {edge - graph.offsets[node]}"
    )
