"""Completeness and decomposability, checked in linear time and memory.

Explicit scopes take nodes × variables bits. Instead each variable draws a random key, and a
scope is the sum of its keys, repeats included. If the children of every sum agree, and the root
has each key once, then no product repeats a variable. Two scopes collide with probability 2⁻⁶⁴.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import PRODUCT, SUM, Graph

KEY_MASK = 2**64 - 1


def check_scopes(graph: Graph, name: Callable[[int], str]) -> None:
    """Raises `StructureError` unless the ordered ``graph`` is complete and decomposable."""
    variables, position = np.unique(graph.variable[graph.is_leaf], return_inverse=True)
    keys = np.random.default_rng(0).integers(0, KEY_MASK, len(variables), np.uint64)
    key = np.zeros(len(graph), np.uint64)
    key[graph.is_leaf] = keys[position]
    size = graph.is_leaf.astype(np.int64)

    parents = graph.parents
    direct = graph.is_leaf[graph.children] & (graph.kind[parents] == PRODUCT)
    np.add.at(key, parents[direct], key[graph.children[direct]])
    size += np.bincount(parents[direct], minlength=len(graph))
    key_of, size_of, kind = key.data, size.data, graph.kind.data
    first_edge, all_children = graph.offsets.data, graph.children.data
    for node, children in graph.without_leaf_edges().inner_nodes():
        if kind[node] == SUM:
            first = all_children[first_edge[node]]
            key_of[node], size_of[node] = key_of[first], size_of[first]
        else:
            key_of[node] = (key_of[node] + sum(map(key_of.__getitem__, children))) & KEY_MASK
            size_of[node] = min(size_of[node] + sum(map(size_of.__getitem__, children)), 2**40)

    differs = (graph.kind[parents] == SUM) & (key[graph.children] != key[parents])
    if differs.any():
        edge = int(differs.argmax())
        _raise_incomplete(graph, int(parents[edge]), edge, name)
    if size[-1] != len(variables) or key[-1] != keys.sum():
        _scope(graph, len(graph) - 1, name)


def _scope(graph: Graph, node: int, name: Callable[[int], str]) -> set[int]:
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
    first = _scope(graph, int(graph.children_of(node)[0]), name)
    other = _scope(graph, int(graph.children[edge]), name)
    raise StructureError(
        f"{name(node)} is not complete: variable {min(first ^ other)} is under only one of "
        f"its children 0 and {edge - graph.offsets[node]}"
    )
