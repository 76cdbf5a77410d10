"""A planned circuit: input layers and then inner layers, as index arrays that any back end can run.

The value buffer has a *slot* for each group of leaves and for each sum. Slot 0 holds log 1, for padding to read.
Input layers fill the next slots. An inner layer multiplies slots into *terms*, adds terms up, and fills its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jspn.arrays import AnyArray
from jspn.data.codes import CodeIndex
from jspn.leaves.base import Arrays
from jspn.model.families import FamilyArrays
from jspn.model.segments import Segments, Stretch

T = TypeVar("T")
Index: TypeAlias = AnyArray  # NumPy while planning, and JAX in compiled code
ONE, ZERO, ABSENT = range(3)  # an entry this far past the weights is an indicator's 1, a 0, or of no leaf of the group
STATIC = {"static": True}  # marks a field that is part of the compiled code


class LeafIndex(NamedTuple):
    """What each leaf is. The arrays are (leaves,), unless they say otherwise."""

    variable: Index
    indicated: Index  # an indicator's value, otherwise −1
    first: Index  # the position of a table's first entry among the weights
    length: Index  # of a table; 0 for other leaves
    table: Index  # the table whose entries it reads; past the last for other leaves
    owner: Index  # (tables,): the first leaf that reads each
    rank: Index  # the position of each among the leaves of its family
    tables: Segments  # the entries of each table, which come first among the weights


class ByVariable(NamedTuple):
    """Some leaves in batches of one variable each."""

    variable: Index  # (batches,)
    leaf: Index  # (batches, leaves in a batch); padding repeats a leaf
    group: Index  # the group that each is a part of; past the last for padding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneHotLayer:
    """Tables and indicators of few values, as matrices that multiply one-hot features. A group is a row of one."""

    variable: Index  # (blocks, features): a feature is 1 where this variable has this value
    value: Index
    entry: Index  # (blocks, groups, features): a position among the weights, or past them
    scope: Index  # (blocks, variables in a block)
    leaf: Index  # (blocks, groups, variables in a block); past the last where the group has none

    @property
    def num_groups(self) -> int:
        return self.entry.shape[0] * self.entry.shape[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LookupLayer:
    """Tables and indicators of many values. A row reads one entry of each, however many there are."""

    leaf: Index  # group by group
    variable: Index  # one for every so many consecutive leaves
    groups: Stretch
    by_variable: ByVariable

    @property
    def num_groups(self) -> int:
        return self.groups.count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyLayer(FamilyArrays):
    """All leaves of one parametric family. The arrays are (leaves,)."""

    leaf: Index
    variable: Index
    group: Index
    row: Index | None  # each one's row of the parameters, if any are tied
    by_variable: ByVariable
    columns: Index  # the variables that have any of these leaves
    is_alone: Index  # (variables,): whether it has no leaf of another kind
    num_groups: int = field(metadata=STATIC)
    num_rows: int = field(metadata=STATIC)  # of the parameters

    def numbers(self, leaves: Mapping[str, Mapping[str, AnyArray]], dtype: DTypeLike) -> Arrays:
        """The fixed and the free parameters of each leaf."""
        if self.row is not None:
            leaves = {self.name: {key: array[self.row] for key, array in leaves[self.name].items()}}
        return super().numbers(leaves, dtype)

    def summed_over_ties(self, of_leaves: T) -> T:
        """Adds up the numbers of tied leaves, which gives one for each row of the parameters."""
        if (row := self.row) is None:
            return of_leaves
        return jax.tree.map(lambda array: jax.ops.segment_sum(array, row, self.num_rows), of_leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianLayer(FamilyLayer):
    """Many Gaussians, whose groups cover much the same columns."""

    column: Index  # (leaves,): the position of each leaf's variable in `columns`
    leaf_at: Index  # (groups, columns); past the last leaf where there is none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HistogramLayer(FamilyLayer):
    """Leaves of one variable with the same breaks share a grid, in which a cell is looked for once."""

    grid: Index  # (leaves,)
    grid_leaf: Index  # (grids,): a leaf with each


class SparseSums(NamedTuple):
    """Sums that each have terms of their own. The weight of an edge is a factor of its term."""

    terms: Stretch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSums:
    """Blocks in which J sums have the same K children, which are the terms."""

    weight: Index  # (steps, blocks, J, K): positions among the weights; (1, 1, J, K) if all blocks are tied


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TuckerSums(DenseSums):
    """The terms of a block are L left nodes and then R right ones. Child l·R + r is the product of two of them."""

    num_left: int = field(metadata=STATIC)


class Products(NamedTuple):
    """The slots that some terms multiply."""

    factor: Index  # (steps, factors)
    terms: Stretch  # the factors of each term


class Scales(NamedTuple):
    """Where a layer reads and writes the scales of log-values, if each dense block has only one."""

    first: Index  # (steps,)
    products: Products | None  # for every so many consecutive terms; None if they read only tables


class InnerLayer(NamedTuple):
    """Sums that do not depend on each other. Every array has the steps of its group on the first axis."""

    first_slot: Index  # (steps,): its sums fill the slots from here on
    products: Products
    term: Index | None  # (steps, terms): their numbers in the program; None if none has a weight or is padding
    sums: SparseSums | DenseSums
    node: Index  # (steps, sums): the circuit's number for each; the root's for padding
    scales: Scales = Scales(np.zeros(0), None)

    @property
    def block_size(self) -> int:
        return self.sums.weight.shape[-2] if isinstance(self.sums, DenseSums) else 1


TABLES, GAUSSIANS, OTHER_FAMILY, SPARSE, DENSE = range(5)  # kinds of unit in a `UnitSequence`


class UnitSequence(NamedTuple):
    """The same layers as one list of *units*, without padding, for a back end that takes them one at a time.

    A unit is a block of groups of leaves, a sum, or a dense block. Its values go to *locations* in a buffer,
    which are used again as soon as they are free. Location 0 is for padding to write to.
    """

    units: Index  # (units, 8): kind, first output, outputs, first input, inputs, matrix, left terms, has weighted terms
    outputs: Index  # (outputs, 2): a location, and the slot of a group or the node of a sum; the root is the last
    first_factor: Index  # (terms + 1,); terms are the inputs of sums
    factors: Index  # the locations that they multiply
    term_weights: Index  # (weights, 2): a position among the weights, and the term that it is a factor of
    matrices: Index  # (matrices, 3): first row, rows and columns; tied blocks have one between them
    matrix_rows: Index  # (rows, 2): its first weight, and where its `positions` start
    positions: Index  # of each child among the weights of a sum
    # (columns, 4), the inputs of a block of groups: variable; the first column with the same tables, or −1 for other
    # leaves; first member; and the height of the block.
    columns: Index
    members: Index  # for each column, the leaf of each group, or −1
    leaves: Index  # (leaves, 4): variable, indicated value, first weight or else rank in its family, and length


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """A pytree, so that its index arrays reach compiled code as arguments, and not as constants."""

    leaves: LeafIndex
    codes: CodeIndex
    tables: tuple[OneHotLayer | LookupLayer, ...]  # the input layers, in the order of their slots
    families: tuple[FamilyLayer, ...]
    soft: ByVariable | None  # the leaves that read soft evidence, in a program that was planned for it
    groups: tuple[tuple[InnerLayer, ...], ...]  # the layers of a scanned group take turns, step after step
    sequence: UnitSequence
    weight: Index  # the positions of the weights that are factors of terms
    weight_term: Index  # the term of each, counted through all layers
    is_padding: Index  # (terms,)
    root: Index  # (): its slot
    root_scale: Index
    # (weights, factors), if these are not the circuit's own: its positions, or one past them for a factor of 0.
    source: Index | None
    spans: Index | None  # (nodes, 2): from where to where a scope runs, if it has no gaps; for `uncounted` cells
    table_size: Index  # (variables,): how many values its tables and indicators mention
    is_discrete: Index  # (variables,)
    num_values: Index  # (variables,): as in `Schema`
    largest_domain: int = field(metadata=STATIC)
    longest_table: int = field(metadata=STATIC)
    num_slots: int = field(metadata=STATIC)
    num_input_slots: int = field(metadata=STATIC)  # up to the last that has a group
    num_scales: int = field(metadata=STATIC)
    num_unscaled: int = field(metadata=STATIC)  # the first slots have no scale: those of tables, if they are small
    has_large_groups: bool = field(metadata=STATIC)  # with so many leaves that their sum would lose digits
    has_compact_columns: bool = field(metadata=STATIC)  # otherwise the sequence is of no use
    tile: int = field(metadata=STATIC)  # the rows that go through a pass together

    @property
    def num_variables(self) -> int:
        return len(self.num_values)

    @property
    def has_more_than_tables(self) -> bool:
        """Whether it has parametric leaves, or takes soft evidence."""
        return bool(self.families) or self.soft is not None

    @property
    def layers(self) -> list[InnerLayer]:
        return [layer for group in self.groups for layer in group]

    def own_weights(self, log_weights: Array) -> Array:
        """The circuit's log-weights, in the order of the program."""
        if self.source is None:
            return log_weights
        return jnp.append(log_weights, jnp.array([-jnp.inf, 0], log_weights.dtype))[self.source].sum(1)

    def circuit_weights(self, own: Array, count: int) -> Array:
        """The transpose of `own_weights`: adds numbers up for each of ``count`` weights of the circuit."""
        if self.source is None:
            return own
        return (
            jnp.zeros_like(own, shape=count).at[self.source].add(own[:, None], mode="drop", wrap_negative_indices=False)
        )
