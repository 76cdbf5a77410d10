"""A circuit under construction, held in columns. `build`, readers and learners all write to one."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jspn.errors import LimitError, StructureError
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE, Graph
from jspn.graph.order import topological_order
from jspn.graph.ragged import in_parts, offsets_of, ranges
from jspn.graph.scopes import check_scopes
from jspn.graph.size import Size
from jspn.leaves.base import Family, Leaf, Numbers
from jspn.leaves.bernoulli import Bernoulli
from jspn.leaves.categorical import Categorical
from jspn.leaves.indicator import Indicator
from jspn.model.circuit import Circuit, LeafSet, weight_counts
from jspn.model.from_leaves import Declared, resolve_variables
from jspn.model.offsets import Extents
from jspn.model.params import Model, as_params
from jspn.model.sharing.naming import Naming
from jspn.model.sharing.shared_weights import SharedWeights, SharedWeightsBuilder, log_products
from jspn.model.sharing.ties import Start, Ties, arguments_of, for_ties
from jspn.variables.variable import Variable

MAX_PADDING, FREE_CELLS = 32, 2**22  # the vectors of a family are padded to one length
NODES_BETWEEN_CHECKS = 2**16  # of the size, for a circuit that is learned or read, and so shows it only as it grows

Estimate = Callable[[np.ndarray, int], np.ndarray]  # from (tables, values) of counts and their variable to log-weights


def log(weights: ArrayLike) -> np.ndarray:
    """Log-weights. A negative weight becomes NaN, which `Builder.finish` reports with its node."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.asarray(weights, float))


class Builder:
    """Nodes are numbered as they are added, in any order: a child may be added after its parent.

    Methods in the singular add one node; those in the plural add arrays of nodes at once.
    """

    def __init__(self) -> None:
        self._kind, self._variable, self._argument, self._fan_in, self._children = (array("i") for _ in range(5))
        self._log_weights = array("d")
        self._parametric: dict[int, Family] = {}
        # Where the tables start that still hold counts, by their estimate, their variable and their length.
        self._counted: defaultdict[tuple[Estimate, int, int], list[int]] = defaultdict(list)
        self.ties, self.shared, self.has_hard_zeros = Ties(), SharedWeightsBuilder(), False

    def __len__(self) -> int:
        return len(self._kind)

    def sum(self, children: Sequence[int], log_weights: Sequence[float] | np.ndarray) -> int:
        if len(children) != len(log_weights):
            raise StructureError(f"a sum has {len(children)} children but {len(log_weights)} weights")
        self._log_weights.extend(log_weights)
        return self._add(SUM, children=children)

    def product(self, children: Sequence[int]) -> int:
        return self._add(PRODUCT, children=children)

    def table(self, variable: int, log_weights: Sequence[float] | np.ndarray) -> int:
        self._log_weights.frombytes(np.asarray(log_weights, float).tobytes())
        return self._add(TABLE, variable, len(log_weights))

    def leaf(self, leaf: Leaf) -> int:
        if isinstance(leaf, Indicator):
            return self._add(INDICATOR, leaf.variable, leaf.value)
        if isinstance(leaf, Bernoulli | Categorical):
            return self.table(leaf.variable, log(leaf.probs))
        if not isinstance(leaf, Family):
            raise StructureError(f"{leaf!r} is not a node: use Sum, Product or a leaf")
        self._parametric[len(self)] = leaf
        return self._add(FAMILY, leaf.variable)

    def sums(self, children: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Sums over the last axis of two arrays that broadcast. The result has the other axes."""
        children, log_weights = np.broadcast_arrays(children, log_weights)
        nodes = self.extend(SUM, -1, 0, np.full(children.shape[:-1], children.shape[-1]), children, log_weights)
        return nodes.reshape(children.shape[:-1])

    def products(self, children: np.ndarray) -> np.ndarray:
        """Products over the last axis."""
        nodes = self.extend(PRODUCT, -1, 0, np.full(children.shape[:-1], children.shape[-1]), children, ())
        return nodes.reshape(children.shape[:-1])

    def tables(self, variable: ArrayLike, log_weights: np.ndarray) -> np.ndarray:
        """Tables with their entries on the last axis; ``variable`` broadcasts over the others."""
        shape = log_weights.shape[:-1]
        nodes = self.extend(TABLE, variable, log_weights.shape[-1], np.zeros(shape), (), log_weights)
        return nodes.reshape(shape)

    def counted_table(self, variable: int, counts: np.ndarray, estimate: Estimate) -> int:
        """A table whose log-weights are estimated when the circuit is finished.

        ``estimate`` then gets the counts of all such tables of a variable at once, which is far faster than one by one.
        """
        self._counted[estimate, variable, len(counts)].append(len(self._log_weights))
        return self.table(variable, counts)

    def _estimate_tables(self) -> None:
        stored = np.frombuffer(self._log_weights)
        while self._counted:
            (estimate, variable, length), starts = self._counted.popitem()
            entries = np.add.outer(starts, np.arange(length))
            stored[entries] = estimate(stored[entries], variable)

    def extend(
        self,
        kind: ArrayLike,
        variable: ArrayLike,
        argument: ArrayLike,
        fan_in: np.ndarray,
        children: ArrayLike,
        log_weights: ArrayLike,
    ) -> np.ndarray:
        """Adds a node for each entry of ``fan_in``, with flat children and weights."""
        start = len(self)
        per_node = [np.broadcast_to(values, fan_in.shape) for values in (kind, variable, argument, fan_in)]
        columns = self._kind, self._variable, self._argument, self._fan_in, self._children
        for column, values in zip(columns, [*per_node, children], strict=True):
            column.frombytes(np.ascontiguousarray(values, np.int32).reshape(-1).view(np.uint8).data)
        self._log_weights.frombytes(np.ascontiguousarray(log_weights, float).reshape(-1).view(np.uint8).data)
        return np.arange(start, len(self))

    def copies(self, nodes: np.ndarray, variable: ArrayLike = -1, children: ArrayLike = ()) -> np.ndarray:
        """Nodes that are tied to these named ones, with variables or flat children of their own."""
        kind, argument, fan_in = (
            np.array(np.frombuffer(column, np.int32)[nodes]) for column in (self._kind, self._argument, self._fan_in)
        )
        added = self.extend(kind, variable, argument, fan_in, children, ()).reshape(nodes.shape)
        self.ties.follow(added, nodes)
        return added

    def adopt(self, leaves: dict[int, Family]) -> None:
        """Gives the nodes of kind FAMILY that `extend` added their distributions."""
        self._parametric |= leaves

    def _add(self, kind: int, variable: int = -1, argument: int = 0, children: Sequence[int] = ()) -> int:
        self._variable.append(variable)
        self._argument.append(argument)
        self._fan_in.append(len(children))
        self._children.extend(children)
        self._kind.append(kind)
        if not len(self._kind) % NODES_BETWEEN_CHECKS:
            self.size.require("this circuit, so far")
        return len(self._kind) - 1

    def graph(self) -> Graph:
        """The nodes as they were added, unchecked."""
        kind, children, variable = (
            np.array(column, np.int32) for column in (self._kind, self._children, self._variable)
        )
        return Graph(kind, offsets_of(np.array(self._fan_in, np.int64)), children, variable)

    def extents(self) -> Extents:
        """Where the parametric leaves that were added so far lie, and how wide they are."""
        nodes = np.flatnonzero(np.array(self._kind) == FAMILY)
        sources = self.ties.resolved(len(self))[0][nodes].tolist()
        return Extents.of(np.array(self._variable)[nodes], map(self._parametric.__getitem__, sources))

    @property
    def size(self) -> Size:
        return Size(len(self), len(self._children), len(self._log_weights), len(self._parametric))

    def finish(
        self, root: int, variables: Declared | None = None, name: Callable[[int], str] = "node {}".format
    ) -> Model:
        """Orders and validates the nodes under ``root``. Errors call a node by ``name``."""
        self.size.require("this circuit")
        self._estimate_tables()
        graph, argument = self.graph(), np.array(self._argument, np.int32)
        source, label = self.ties.resolved(len(self))
        added_counts = weight_counts(graph, argument)
        first = offsets_of(added_counts * (source == np.arange(len(self))))[source]
        order = topological_order(graph, int(root), name)
        graph, argument, source, first = graph.select(order), argument[order], source[order], first[order]

        def called(node: int) -> str:
            return name(int(order[node]))

        naming = Naming.of(list(self.ties.labels), label[order], self.ties.pairs)
        owner, counts = np.arange(len(order)) if naming is None else naming.owners(), weight_counts(graph, argument)
        is_owner, stored = owner == np.arange(len(order)), np.frombuffer(self._log_weights)
        log_weights, filled = np.empty(counts[is_owner].sum()), 0
        for part in in_parts(np.flatnonzero(is_owner), counts):  # a part at a time, since they may take gigabytes
            own = stored[ranges(first[part], counts[part])]
            log_weights[filled : (filled := filled + len(own))] = own
        check_nodes(graph, counts, counts * is_owner, log_weights, called)

        def start_of(node: int) -> Start:
            leaf = self._parametric.get(source[node])
            numbers = stored[first[node] : first[node] + counts[node]] if leaf is None else arguments_of(leaf)
            return Start(graph.kind[node], type(leaf), numbers)

        for node in np.flatnonzero(source != source[owner]).tolist():
            if fault := start_of(owner[node]).differs_from(start_of(node)):
                raise StructureError(f"{called(owner[node])} and {called(node)} have one name, but {fault}")

        nodes = np.flatnonzero(graph.kind == FAMILY)
        parametric = [self._parametric[node] for node in source[owner[nodes]].tolist()]
        variables = for_ties(
            graph, owner, parametric, resolve_variables(graph, argument, parametric, variables), called
        )
        families = sorted({type(leaf) for leaf in parametric}, key=lambda family: family.__name__)
        graph.kind[nodes] += np.array([families.index(type(leaf)) for leaf in parametric], np.int32)
        owning = [(parametric[at], variables[graph.variable[nodes[at]]]) for at in np.flatnonzero(is_owner[nodes])]
        leaf_sets = tuple(_leaf_set(family, owning) for family in families)
        if len(set(names := [each.name for each in leaf_sets])) < len(families):
            raise StructureError(f"two different leaf families are both named {max(names, key=names.count)}")
        circuit = Circuit(graph=graph, argument=argument, leaf_sets=leaf_sets, variables=variables, naming=naming)
        if (found := self.shared.finish(source, is_owner, added_counts, self.ties.pairs)) is not None:
            circuit, log_weights = _with_shared(circuit, log_weights, *found)
        if self.has_hard_zeros:
            circuit = replace(circuit, hard_zeros=log_weights == -np.inf)
        return Model(circuit, as_params(log_weights, {each.name: each.initial for each in leaf_sets}))


def _with_shared(
    circuit: Circuit, log_weights: np.ndarray, shared: SharedWeights, entries: np.ndarray
) -> tuple[Circuit, np.ndarray]:
    """A leaf that reads keeps one log-weight: what its largest weight has beyond the shared factors."""
    readers = np.flatnonzero(shared.is_reader & circuit.is_owner)
    is_read = np.repeat(shared.is_reader, circuit.weight_counts)
    starts, is_leaf = offsets_of(circuit.weight_counts[readers])[:-1], circuit.graph.is_leaf[readers]
    own, first = np.maximum.reduceat(log_weights[is_read], starts)[is_leaf], circuit.weight_offsets[readers[is_leaf]]
    of_factors = np.maximum.reduceat(log_products(entries, shared.factors), starts)[is_leaf]
    log_weights[first] = np.subtract(own, of_factors, out=np.zeros(len(own)), where=of_factors > -np.inf)
    is_read[first] = False
    return replace(circuit, shared=shared), np.append(log_weights[~is_read], entries)


def _leaf_set(family: type[Family], leaves: list[tuple[Family, Variable]]) -> LeafSet:
    free, fixed = zip(*(leaf.pack(column) for leaf, column in leaves if type(leaf) is family), strict=True)
    return LeafSet(family, stack_numbers(fixed, mode="edge"), stack_numbers(free, constant_values=-np.inf))


def check_nodes(
    graph: Graph, counts: np.ndarray, owned: np.ndarray, log_weights: np.ndarray, name: Callable[[int], str]
) -> None:
    """Raises unless an ordered graph with these weights is a valid SPN. Nodes read ``counts`` weights."""
    empty = np.where(graph.kind == TABLE, counts == 0, ~graph.is_leaf & (graph.fan_in == 0))
    if empty.any():
        raise StructureError(f"{name(int(empty.argmax()))} is empty: it has no children or entries")
    bad = ~(log_weights < np.inf)
    if bad.any():
        node = np.searchsorted(np.cumsum(owned), bad.argmax(), "right")
        raise StructureError(f"{name(int(node))} has a negative, infinite or NaN weight")
    check_scopes(graph, name)


def stack_numbers(leaves: Sequence[Numbers], **padding: Any) -> dict[str, np.ndarray]:
    """The numbers of several leaves of one family, with the leaves on the first axis."""
    stacked = {}
    for key, first in leaves[0].items():
        values = [leaf[key] for leaf in leaves]
        if np.ndim(first):
            width = max(map(len, values))
            if width * len(values) > max(FREE_CELLS, MAX_PADDING * sum(map(len, values))):
                raise LimitError(f"one leaf has {width:,} entries in its {key}, over {MAX_PADDING} times the mean")
            values = [np.pad(np.asarray(value, float), (0, width - len(value)), **padding) for value in values]
        stacked[key] = np.array(values, float)
    return stacked
