"""The structure of an SPN."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jspn.arrays import AnyArray, array_module, is_on_cpu
from jspn.data.schema import Schema
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE, Graph, table_sizes
from jspn.graph.order import levels
from jspn.graph.ragged import offsets_of, ranges
from jspn.graph.size import Size
from jspn.leaves.base import Family
from jspn.model.display import html_table
from jspn.model.sharing.naming import UNNAMED, Naming
from jspn.model.sharing.shared_weights import NO_FACTOR, SharedWeights, log_products, moved, with_width
from jspn.variables.differences import relations_of
from jspn.variables.variable import Variable

T = TypeVar("T")
MAX_SHOWN = 12  # variables in a notebook's display


def weight_counts(graph: Graph, argument: np.ndarray) -> np.ndarray:
    return np.where(graph.kind == SUM, graph.fan_in, np.where(graph.kind == TABLE, argument, 0)).astype(np.int32)


def _digest(arrays: list[np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _on_host_like(original: AnyArray, placed: AnyArray) -> AnyArray:
    return np.asarray(placed) if isinstance(original, np.ndarray) and original.dtype == placed.dtype else original


class LeafSet(NamedTuple):
    """The leaves of one parametric family, in node order. Tied leaves have one row."""

    family: type[Family]
    fixed: dict[str, np.ndarray]  # float64, with the leaves on the first axis
    initial: dict[str, np.ndarray]  # the free parameters as built, around which random ones are drawn

    @property
    def name(self) -> str:
        return self.family.__name__


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)  # formats/migrations/ takes a call by position
class Circuit:
    """The DAG of an SPN as topologically ordered index arrays. Made by `build`, `load` or a learner.

    It is immutable and compares by content. Under `jax.jit` it is static, whether it is passed as
    an argument or closed over.

    Attributes:
        variables: A `Variable` for each column.

    >>> circuit.num_variables, circuit.num_nodes, circuit.num_edges, circuit.num_parameters
    (2, 7, 6, 10)
    """

    graph: Graph
    argument: np.ndarray  # (nodes,): an indicator's value, a table's length, otherwise 0
    leaf_sets: tuple[LeafSet, ...]
    variables: tuple[Variable, ...]
    naming: Naming | None = None
    hard_zeros: np.ndarray | None = None  # (weights,): those that a constraint made 0, if it was made from one
    shared: SharedWeights | None = None
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for array in self._arrays() + jax.tree.leaves([self.hard_zeros, [each.initial for each in self.leaf_sets]]):
            array.flags.writeable = False

    @property
    def num_variables(self) -> int:
        return len(self.variables)

    @property
    def num_nodes(self) -> int:
        return len(self.graph)

    @cached_property
    def num_leaves(self) -> int:
        """The leaves are the first nodes."""
        return int(self.graph.is_leaf.sum())

    @property
    def num_edges(self) -> int:
        return len(self.graph.children)

    @cached_property
    def num_parameters(self) -> int:
        """Sum weights, table entries, and the free parameters of other leaves. Tied ones count once."""
        free = sum(int(np.isfinite(array).sum()) for leaves in self.leaf_sets for array in leaves.initial.values())
        return self.num_weights + free

    @cached_property
    def depth(self) -> int:
        """The number of edges on the longest path from the root to a leaf."""
        return int(levels(self.graph)[-1])

    @cached_property
    def size(self) -> int:
        """Nodes + edges as the paper counts: a table is a sum over shared indicators."""
        graph, is_table, is_indicator = self.graph, self.graph.kind == TABLE, self.graph.kind == INDICATOR
        covered = np.zeros(self.num_variables, np.int64)
        np.maximum.at(covered, graph.variable[is_table], self.argument[is_table])
        own = np.unique(np.stack([graph.variable[is_indicator], self.argument[is_indicator]]), axis=1)
        indicators = covered.sum() + (own[1] >= covered[own[0]]).sum()
        nodes = self.num_nodes - is_indicator.sum() + indicators
        return int(nodes + self.num_edges + self.argument[is_table].sum())

    @cached_property
    def schema(self) -> Schema:
        """A count whose leaves are all tables, as in the product of a Poisson and a constraint, lists their values.

        Its variable stays unbounded, so that a larger value has probability zero, and is no error.
        """
        is_bounded = np.array([each.kind != "real" and not each.coded.size for each in self.variables])
        is_bounded[self.graph.variable[self.graph.kind >= FAMILY]] = False
        sizes = table_sizes(self.graph, self.argument, self.num_variables) * is_bounded if is_bounded.any() else None
        return Schema(self.variables, sizes)

    @property
    def names(self) -> tuple[str, ...]:
        """Those that `named` gave its nodes, or the nodes of the models that it was made from."""
        of_distributions = () if self.shared is None else tuple(filter(None, self.shared.labels))
        return (() if self.naming is None else self.naming.labels) + of_distributions

    @property
    def relations(self) -> tuple[str, ...]:
        """Those between columns that its learner built in, written as the ``relations`` option takes them."""
        return relations_of(self.variables)

    @property
    def has_hard_zeros(self) -> bool:
        """Whether it is, or was made from, a constraint. Then nothing revives a weight of 0."""
        return self.hard_zeros is not None

    def hard_zeros_in(self, log_weights: AnyArray | None) -> AnyArray | None:
        """Marks those of these log-weights that must be 0. ``None`` stands for new ones, which show no zeros."""
        return self.hard_zeros

    @property
    def is_named(self) -> np.ndarray:
        return np.zeros(self.num_nodes, bool) if self.naming is None else self.naming.of_node != UNNAMED

    def name_of(self, node: int) -> str | None:
        return (
            None
            if self.naming is None or self.naming.of_node[node] == UNNAMED
            else self.names[self.naming.of_node[node]]
        )

    def where(self, node: int) -> str:
        """A node, for a message."""
        return f"node {node}" if (name := self.name_of(node)) is None else f"node {node} ({name!r})"

    @cached_property
    def owner(self) -> np.ndarray:
        """For each node, the one whose parameters it uses: itself, or the first of its name."""
        return np.arange(self.num_nodes, dtype=np.int32) if self.naming is None else self.naming.owners()

    @cached_property
    def is_owner(self) -> np.ndarray:
        return self.owner == np.arange(self.num_nodes)

    @cached_property
    def has_ties(self) -> bool:
        """Whether nodes share parameters."""
        if self.naming is None or self.shared is not None:
            return self.shared is not None
        return bool((~self.is_owner & ~np.isin(self.graph.kind, (PRODUCT, INDICATOR))).any())

    @property
    def is_reader(self) -> np.ndarray:
        """Whether each node reads `SharedWeights`."""
        return np.zeros(self.num_nodes, bool) if self.shared is None else self.shared.is_reader

    @property
    def is_scaled(self) -> np.ndarray:
        """Whether each node is a reader with a scale of its own."""
        return self.is_reader & (self.graph.kind == TABLE)

    @property
    def has_network(self) -> bool:
        """Whether it is, or was made from, a Bayesian or Markov network."""
        return self.shared is not None and self.shared.has_network

    @cached_property
    def weights_read(self) -> np.ndarray:
        """How many weights each node has, from `first_weight` on."""
        return weight_counts(self.graph, self.argument)

    @cached_property
    def first_weight(self) -> np.ndarray:
        """A position in `all_weights`, which begin with ``log_weights``."""
        if not self.has_ties:
            return self.weight_offsets[:-1]
        of_readers = self.num_weights + offsets_of(self.weights_read * (self.is_reader & self.is_owner))
        return np.where(self.is_reader, of_readers[:-1], self.weight_offsets[:-1])[self.owner]

    @cached_property
    def weight_counts(self) -> np.ndarray:
        """How many entries of ``log_weights`` each node owns."""
        if not self.has_ties:
            return self.weights_read
        return np.where(self.is_reader, self.is_scaled, self.weights_read) * self.is_owner

    @cached_property
    def weight_offsets(self) -> np.ndarray:
        """Node ``i`` owns ``log_weights[weight_offsets[i]:weight_offsets[i + 1]]``. Of tied nodes, the first owns."""
        return offsets_of(self.weight_counts)

    @cached_property
    def distribution_lengths(self) -> np.ndarray:
        """``log_weights`` in the parts that a rule normalises: those of each node, and then the shared ones."""
        own = self.weight_counts[self.weight_counts > 0]
        return own if self.shared is None else np.append(own, self.shared.distribution_lengths)

    @cached_property
    def num_weights(self) -> int:
        return int(self.distribution_lengths.sum())

    def weights_of(self, nodes: np.ndarray) -> np.ndarray:
        """The positions in `all_weights` that ``nodes`` read."""
        return ranges(self.first_weight[nodes], self.weights_read[nodes])

    def factors_of(self, positions: np.ndarray) -> np.ndarray:
        """(positions, most factors): the ``log_weights`` that add up to these of `all_weights`, its own first."""
        if self.shared is None:
            return positions[:, None].astype(np.int32)
        is_product, readers = positions >= self.num_weights, np.flatnonzero(self.is_reader & self.is_owner)
        factors = with_width(positions[:, None].astype(np.int32), 1 + self.shared.factors.shape[1])
        row = positions[is_product] - self.num_weights
        scales = np.where(self.is_scaled[readers], self.weight_offsets[readers], NO_FACTOR)
        factors[is_product, 0] = np.repeat(scales, self.weights_read[readers])[row]
        factors[is_product, 1:] = moved(self.shared.factors[row], self.weight_offsets[-1])
        return factors

    def all_weights(self, log_weights: AnyArray) -> AnyArray:
        """``log_weights``, followed by the products that the readers of shared weights have."""
        if self.shared is None:
            return log_weights
        xp, factors = array_module(log_weights), self.factors_of(self.num_weights + np.arange(len(self.shared.factors)))
        return xp.append(log_weights, log_products(log_weights, factors))

    def nodes_of(self, leaf_set: int) -> np.ndarray:
        return np.flatnonzero(self.graph.kind == FAMILY + leaf_set)

    def owners_of(self, leaf_set: int) -> np.ndarray:
        """The leaf behind each row of a family's parameters."""
        return np.flatnonzero((self.graph.kind == FAMILY + leaf_set) & self.is_owner)

    def rows_of(self, leaf_set: int) -> np.ndarray:
        """The row that each of a family's leaves reads."""
        return np.searchsorted(self.owners_of(leaf_set), self.owner[self.nodes_of(leaf_set)])

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """``make()``, computed once and kept for as long as the circuit lives."""
        if key not in self._derived:
            self._derived[key] = make()
        result: T = self._derived[key]
        return result

    def derived_arrays(self, key: Hashable, make: Callable[[], T]) -> T:
        """As `derived`, for NumPy arrays that compiled code reads. A copy is kept on the device.

        An array that is made under a mesh belongs to it, so there the host's arrays are given.
        """
        on_host = self.derived(key, make)
        if not jax.sharding.get_abstract_mesh().empty:
            return on_host

        def placed() -> T:
            with jax.core.eval_context():  # the copy outlives any trace that asks for it
                on_device: T = jax.device_put(on_host)
            if is_on_cpu():  # one copy serves as both
                self._derived[key] = jax.tree.map(_on_host_like, on_host, on_device)
            return on_device

        return self.derived((key, "on device"), placed)

    def _arrays(self) -> list[np.ndarray]:
        graph = self.graph
        fixed = [leaves.fixed[name] for leaves in self.leaf_sets for name in sorted(leaves.fixed)]
        return [
            graph.kind,
            graph.offsets,
            graph.children,
            graph.variable,
            self.argument,
            *fixed,
            *([self.owner] if self.has_ties else []),
            *([self.shared.lengths, self.shared.is_reader, self.shared.factors] if self.shared else []),
        ]

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """Equal for circuits that give the same distribution for the same `Params`."""
        families = tuple((leaves.family, *sorted(leaves.fixed)) for leaves in self.leaf_sets)
        return _digest(self._arrays()), self.variables, families, self.shared and self.shared.layouts

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        """All that a trace can read, since equal circuits share compiled code."""
        initial = [leaves.initial for leaves in self.leaf_sets]
        naming: object = self.naming and (self.naming.labels, self.naming.pairs, _digest([self.naming.of_node]))
        starts = _digest(jax.tree.leaves(initial)), tuple(tuple(sorted(own)) for own in initial)
        naming = naming, self.shared and (self.shared.labels, self.shared.pairs)
        return *self.structure, starts, naming, _digest(jax.tree.leaves(self.hard_zeros))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Circuit) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity[0])

    def __reduce__(self) -> tuple[object, ...]:
        """A circuit pickles as its model file, so that no pickle names the classes of its fields."""
        # This is the one import from a higher floor: pickle asks the object itself, whatever else was imported.
        from jspn.formats.pickles import reduced

        return reduced(self)

    def __copy__(self) -> "Circuit":
        return self

    def __deepcopy__(self, memo: object) -> "Circuit":
        return self

    def __repr__(self) -> str:
        relations = list(self.relations)
        shown = f", relations={relations[:MAX_SHOWN] + ['…'] * (len(relations) > MAX_SHOWN)}" * bool(relations)
        return (
            f"Circuit(variables={self.num_variables:,}, nodes={self.num_nodes:,}, edges={self.num_edges:,}, "
            f"parameters={self.num_parameters:,}, depth={self.depth:,}{shown})"
        )

    def _repr_html_(self) -> str:
        rows = [(v.name or index, v.kind, v.values_in_words) for index, v in enumerate(self.variables[:MAX_SHOWN])]
        more = [(f"{self.num_variables - MAX_SHOWN:,} more", "", "")] * (self.num_variables > MAX_SHOWN)
        return html_table(repr(self), ("variable", "kind", "values"), rows + more)


def size_of(circuit: Circuit) -> Size:
    parametric = sum(len(circuit.owners_of(index)) for index in range(len(circuit.leaf_sets)))
    return Size(circuit.num_nodes, circuit.num_edges, circuit.weights_read[circuit.is_owner].sum(), parametric)
