"""The compiled form of a circuit, and its parameters in that form.

The passes work on one *board* of shape (terms, rows). A term starts as its log-weights. Each
leaf and each sum then adds its value to the terms that read it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.dense import DenseSums
from jspn.engine.indexing import Index, add_at, add_counts, take, take_weights
from jspn.engine.leaves.families import FamilyLeaves, Prepared
from jspn.engine.leaves.tables import Tables, TableWeights
from jspn.engine.shared import SharedSums
from jspn.engine.sparse import SparseSums
from jspn.model.params import Params

SPARE, ROOT = 0, 1  # the lines of the board that padding and the root write to


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Readers:
    """The terms that read some values."""

    term: Index  # (readers,)
    source: Index | None  # the value that each reads; None if the i-th reads the i-th, as in a tree
    num_values: int = field(metadata={"static": True})

    def push(self, board: Array, values: Array) -> Array:
        return add_at(board, self.term, values if self.source is None else take(values, self.source))

    def pull(self, board: Array) -> Array:
        """The transpose of `push`: a value's flow is the sum of its readers' flows."""
        flows = take(board, self.term)
        if self.source is None:
            return flows
        return add_at(jnp.zeros_like(flows, shape=(self.num_values, flows.shape[1])), self.source, flows)


class LeafReaders(NamedTuple):
    """The terms that read the groups of leaves. Most read one group, which they take as the board is made."""

    group: Index | None  # (lines,): the first group that each reads, or −1; None in a standard plan
    others: Readers  # the rest of the readers
    line: Index | None  # (groups,): the line that reads each, if there is never more than one

    def fill(self, bias: Array, values: Array) -> Array:
        """The board before the first step."""
        if self.group is None:
            board = bias[:, None] + jnp.zeros_like(values[:1])
        else:
            board = bias[:, None] + jnp.where(self.group[:, None] < 0, 0, take(values, jnp.maximum(self.group, 0)))
        return self.others.push(board, values)

    def pull(self, board: Array) -> Array:
        """A group's flow is the sum of its readers' flows."""
        if self.line is not None:
            return take(board, self.line)
        flows = self.others.pull(board)
        if self.group is None:
            return flows
        spare = len(flows)  # for the lines that read no group
        return add_at(jnp.pad(flows, ((0, 1), (0, 0))), jnp.where(self.group < 0, spare, self.group), board)[:spare]


class Stage(NamedTuple):
    """Sums over consecutive terms of the board."""

    start: Index  # ()
    sums: SparseSums | DenseSums | SharedSums
    readers: Readers
    node: Index | None = None  # (sums,): the node of each, if the plan has `spans`

    def read(self, board: Array) -> Array:
        return lax.dynamic_slice_in_dim(board, self.start, self.sums.num_terms, allow_negative_indices=False)

    def of_sums(self, of_nodes: Any) -> Array:
        """Padding gets some node's entry."""
        assert self.node is not None
        return take(of_nodes, jnp.maximum(self.node, 0))

    def write(self, board: Array, lines: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(board, lines, self.start, 0, allow_negative_indices=False)


Run = tuple[Stage, ...]  # steps of one shape: every array has the steps as a further, first axis


class Weights(NamedTuple):
    """Parameters where the passes read them. The gradient in log-weights has the form of the first three."""

    tables: TableWeights
    bias: Array  # (terms,)
    matrices: tuple[tuple[Any, ...], ...]  # for each run and stage; None unless it is dense
    families: tuple[Prepared, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """A pytree, so that its index arrays reach compiled code as arguments, not constants."""

    tables: Tables
    families: tuple[FamilyLeaves, ...]
    leaf_readers: LeafReaders
    runs: tuple[Run, ...]
    shared: tuple[tuple[DenseSums | None, ...], ...]  # for each run and stage: the block behind its `SharedSums`
    spans: Index | None  # (nodes, 2), those of `Gaps`, if the circuit has names
    weight: Index  # the positions in log_weights that are part of a term
    weight_term: Index  # the term of each
    source: Index | None  # if sums of indicators became tables: the circuit's position of each of the plan's weights
    is_padding: Index  # (terms,)
    is_discrete: Index  # (variables,)
    size: Index  # (variables,): of the domain, or ∞
    num_steps: Index | None  # (): in a standard plan, how many steps of its one run are not padding
    tile: int = field(metadata={"static": True})
    has_ties: bool = field(metadata={"static": True})
    skips_missing_tables: bool = field(metadata={"static": True})  # in EM

    @property
    def is_standard(self) -> bool:
        """Whether it has the shapes that small circuits share."""
        return self.num_steps is not None

    def worth_checking(self, flag: Array) -> Array | None:
        """A flag for `only_if`. Small work has none, since a branch takes longer to compile than it saves."""
        return None if self.is_standard else flag

    def own_weights(self, weights: Array, zero: float = -jnp.inf) -> Array:
        """A number for each of the circuit's weights, in the plan's order."""
        return weights if self.source is None else take(jnp.pad(weights, (0, 1), constant_values=zero), self.source)

    def circuit_weights(self, own: Array, count: int) -> Array:
        """A number for each of the plan's weights, in the circuit's order."""
        return own if self.source is None else jnp.zeros_like(own, shape=count + 1).at[self.source].set(own)[:-1]

    def arrange(self, log_weights: Array, table_masses: Array) -> Weights:
        """Gathers the log-weights into place."""
        bias = jnp.where(self.is_padding, -jnp.inf, jnp.zeros_like(log_weights, shape=()))
        bias = add_at(bias, self.weight_term, take_weights(log_weights, self.weight))
        matrices = tuple(tuple(sums.matrix(log_weights) for sums in run) for run in self._weighted_sums())
        return Weights(self.tables.weights(log_weights, table_masses), bias, matrices)

    def counts(self, flows: Weights, log_weights: Array) -> Array:
        """The way back from `arrange`: each weight gets the flows of the places where it stands."""
        counts = self.tables.counts(flows.tables, log_weights)
        counts = add_counts(counts, self.weight, take(flows.bias, self.weight_term))
        for run, matrices in zip(self._weighted_sums(), flows.matrices, strict=True):
            for sums, matrix in zip(run, matrices, strict=True):
                counts = sums.add_counts(counts, matrix)
        return counts

    def _weighted_sums(self) -> list[list[Any]]:
        """For each run and stage, what knows the positions of its weights."""
        runs = zip(self.runs, self.shared, strict=True)
        return [[own or stage.sums for stage, own in zip(run, shared, strict=True)] for run, shared in runs]

    def is_barren(self, stage: Stage, observed_before: Array) -> Array:
        """(sums, rows): whether a sum's scope is a run of variables, none of which is observed.

        ``observed_before`` counts the observed cells before each variable, and before the end.
        """
        first, end = stage.of_sums(self.spans).T
        return (first < end)[:, None] & (take(observed_before, first) == take(observed_before, end))

    def prepare(self, arranged: Weights, params: Params, maximize: bool = False) -> Weights:
        """Exponentiates dense weights and prepares the parametric leaves, once for all tiles."""
        return arranged._replace(
            matrices=jax.tree.map(DenseSums.prepare, arranged.matrices),
            families=tuple(each.prepare(params.leaves, arranged.bias.dtype, maximize) for each in self.families),
        )

    def weights(self, params: Params, maximize: bool = False) -> Weights:
        masses = self.tables.log_masses(params.log_weights, maximize)
        return self.prepare(self.arrange(params.log_weights, masses), params, maximize)
