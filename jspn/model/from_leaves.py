"""Derives a circuit's variables from its leaves, or checks declared ones against them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.errors import LimitError, StructureError
from jspn.graph.dag import FAMILY, TABLE, Graph, table_sizes
from jspn.leaves.base import Family
from jspn.model.offsets import FAR, Extents, offset_for
from jspn.variables.variable import MAX_DOMAIN, Variable

Declared = Sequence[Variable | str | None]  # a string is a name alone


def count_variables(graph: Graph, declared: int | None) -> int:
    """The number of variables, each of which must have a leaf."""
    present = np.unique(graph.variable[graph.is_leaf])
    count = int(present[-1]) + 1 if declared is None else declared
    if present[0] < 0 or present[-1] >= count:
        culprit = present[0] if present[0] < 0 else present[-1]
        raise StructureError(f"a leaf has variable {culprit}, but the variables are 0 to {count - 1}")
    if len(present) < count:
        absent = np.flatnonzero(np.append(present, [-1]) != np.arange(len(present) + 1))[0]
        raise StructureError(f"variable {absent} has no leaf: a circuit covers all of 0 to {count - 1}")
    return count


def resolve_variables(
    graph: Graph, argument: np.ndarray, parametric: Sequence[Family], declared: Declared | None
) -> tuple[Variable, ...]:
    count = count_variables(graph, None if declared is None else len(declared))
    leaves_of = defaultdict(list)
    for index, leaf in zip(graph.variable[graph.kind == FAMILY].tolist(), parametric, strict=True):
        leaves_of[index].append(leaf)
    known: dict[tuple[Any, ...], Variable] = {}  # the variables of a sequence all have the same leaves

    def inferred(index: int, size: int) -> Variable:
        if (key := (size, *leaves_of[index])) not in known:
            known[key] = _infer(index, size, leaves_of[index])
        return known[key]

    has_table = np.bincount(graph.variable[graph.kind == TABLE], minlength=count) > 0
    variables = []
    for index, size in enumerate(table_sizes(graph, argument, count).tolist()):
        given = None if declared is None else declared[index]
        if isinstance(given, Variable):
            if given.codec.offset and any(leaf.extent() is None for leaf in leaves_of[index]):
                raise StructureError(f"variable {index} is declared with an offset, but has a leaf that cannot shift")
            variables.append(_reconcile(index, given, inferred(index, size)))
        else:  # indicators of 0 alone do not show that a variable has one value
            size = 2 if size == 1 and not has_table[index] else size
            variables.append(replace(inferred(index, size), name=given))
    names = [variable.name for variable in variables if variable.name is not None]
    if len(set(names)) < len(names):
        raise StructureError(f"two variables are named {max(names, key=names.count)!r}")
    return tuple(variables)


def _infer(index: int, table_size: int, leaves: list[Family]) -> Variable:
    kinds = {leaf.kind for leaf in leaves}
    if table_size > MAX_DOMAIN:
        raise LimitError(f"variable {index} has {table_size:,} values; the limit is {MAX_DOMAIN:,}")
    if not kinds:
        return Variable(None, "binary" if table_size == 2 else "categorical", table_size)
    if kinds == {"count"}:
        sizes = [leaf.num_values() or MAX_DOMAIN + 1 for leaf in leaves]
        return Variable(None, "count", max(table_size, *sizes) if max(sizes) <= MAX_DOMAIN else None)
    if table_size or "count" in kinds:
        raise StructureError(f"variable {index} has both discrete and continuous leaves")
    extents = [extent for leaf in leaves if (extent := leaf.extent()) is not None]
    if not extents:
        return Variable(None, "real")
    centres, spreads = np.array(extents).T
    centre = float(np.median(centres))
    scale = float(np.mean(np.hypot(centres - centre, spreads)))
    offset = _offset(centres, spreads, offset_for(centre, scale)) if len(extents) == len(leaves) else 0.0
    return Variable(None, "real", offset=offset, scale=scale)


def _offset(centres: np.ndarray, spreads: np.ndarray, usual: float) -> float:
    """The ``usual`` one of the whole column, unless that loses the digits of a narrow leaf and another does not."""
    if (abs(centres - usual) <= FAR * spreads).all():
        return usual
    extents = Extents(np.zeros(len(centres), int), centres, spreads)
    best = extents.best_offsets(np.zeros(1, int))
    return float(best[0]) if extents.distances(best)[0] <= FAR else usual


def _reconcile(index: int, given: Variable, found: Variable) -> Variable:
    if (codebook := given.codec.codebook) is not None:
        if not found.is_table or (found.size or 0) > codebook.size:
            raise StructureError(
                f"variable {index} is adaptive, so its leaves must be tables of at most {codebook.size} entries"
            )
        return given
    if (given.kind == "real") != (found.kind == "real"):
        raise StructureError(f"variable {index} is declared {given.kind}, but its leaves are {found.kind}")
    if given.kind == "real":
        return (
            given if given.scale else replace(given, offset=given.codec.offset or found.codec.offset, scale=found.scale)
        )
    if given.size is None:
        return replace(given, size=found.size) if given.is_table else given
    if found.size is None or found.size > given.size:
        raise StructureError(f"variable {index} is declared with {given.size} values, but its leaves have more")
    return given
