"""The names and ties of a circuit under construction, and what tied nodes must have in common."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, TABLE, Graph
from jspn.leaves.base import Family
from jspn.model.offsets import Extents
from jspn.model.sharing.naming import UNNAMED
from jspn.variables.variable import Variable


class Ties:
    def __init__(self) -> None:
        self.labels: dict[str, int] = {}
        self.pairs: list[str] = []  # as in `Naming`
        self._named: list[tuple[np.ndarray, list[int]]] = []
        self._following: list[tuple[np.ndarray, np.ndarray]] = []

    def name(self, nodes: np.ndarray | Sequence[int] | int, labels: Sequence[str]) -> None:
        self._named.append((np.ravel(nodes), [self.labels.setdefault(label, len(self.labels)) for label in labels]))

    def follow(self, nodes: np.ndarray, sources: np.ndarray) -> None:
        """These nodes were added without parameters. They have those of the sources, and their names."""
        self._following.append((nodes.ravel(), sources.ravel()))

    def resolved(self, num_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the one that was added with its parameters, and the number of its label."""
        source, label = np.arange(num_nodes, dtype=np.int32), np.full(num_nodes, UNNAMED, np.int32)
        for nodes, numbers in self._named:
            label[nodes.astype(int)] = numbers
        for nodes, sources in self._following:
            source[nodes] = source[sources]
        return source, label[source]


def arguments_of(leaf: Family) -> np.ndarray:
    return np.concatenate([[], *(np.ravel(getattr(leaf, field.name)) for field in fields(leaf)[1:])])


class Start(NamedTuple):
    """What a node was built as."""

    kind: int
    family: type
    numbers: np.ndarray

    def differs_from(self, other: "Start") -> str | None:
        if (self.kind, self.family) != (other.kind, other.family):
            return "are different kinds of node"
        if len(self.numbers) != len(other.numbers):
            return f"different shapes: {len(self.numbers)} numbers against {len(other.numbers)}"
        return None if np.allclose(self.numbers, other.numbers, rtol=1e-12, atol=1e-12) else "start at different values"


def for_ties(
    graph: Graph,
    owner: np.ndarray,
    parametric: Sequence[Family],
    variables: tuple[Variable, ...],
    name: Callable[[int], str],
) -> tuple[Variable, ...]:
    """The parameters of tied leaves must mean the same for all their variables, so these get one offset."""
    tied = np.flatnonzero((graph.kind >= TABLE) & (graph.variable != graph.variable[owner]))
    pairs = np.stack([graph.variable[tied], graph.variable[owner[tied]]])
    codebooks = [variable.codec.codebook for variable in variables]
    if any(codebooks):
        for node, own, other in zip(tied.tolist(), *pairs.tolist(), strict=True):
            if codebooks[own] != codebooks[other]:
                raise StructureError(f"{name(node)} is tied to a table whose entries stand for other values")
    pairs, offsets = pairs[:, graph.kind[tied] >= FAMILY], np.array([variable.codec.offset for variable in variables])
    if (offsets[pairs[0]] == offsets[pairs[1]]).all():
        return variables
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(variables),) * 2)
    group = csgraph.connected_components(links, directed=False)[1]
    differs = np.isin(group, group[pairs[0, offsets[pairs[0]] != offsets[pairs[1]]]])
    best = Extents.of(graph.variable[graph.kind >= FAMILY], parametric).best_offsets(group).tolist()
    return tuple(
        replace(variable, offset=offset) if own else variable
        for variable, offset, own in zip(variables, best, differs, strict=True)
    )
