"""Parametric leaves of any family, summed into their groups a slice at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jspn.derivatives import times
from jspn.engine.indexing import Index, add_at, take
from jspn.engine.leaves.slices import Slices
from jspn.engine.tiles import Tile
from jspn.leaves.base import Arrays
from jspn.model.families import FamilyArrays

T = TypeVar("T")
# What a rule needs of parametric leaves: their gradient, the sums of their statistics, or both.
Needs: TypeAlias = Literal["gradient", "sums", "both"]


class LeafStatistics(NamedTuple):
    """Sums over rows for the leaves of one family, weighted by the flow into each leaf.

    What a rule does not need is left empty.
    """

    gradient: Arrays  # of log f(x) in the free parameters
    sums: Arrays  # of the family's sufficient statistics, over observed cells
    weight: Array  # of the observed cells


class Prepared(NamedTuple):
    """The parameters of one family, as all tiles read them."""

    p: Arrays
    unobserved: Array  # (leaves,): the log-value at a missing cell
    own: Any = None  # whatever a subclass adds


class Totals(NamedTuple):
    """Running sums over tiles, from which `FamilyLeaves.finish` makes the statistics."""

    observed: LeafStatistics
    unobserved: Array  # (leaves,): the flow at missing cells
    own: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyLeaves(FamilyArrays):
    variable: Index  # (leaves,)
    node: Index  # (leaves,)
    group: Index  # (leaves,)
    columns: Index  # the variables that have leaves of this family
    slices: Slices
    row: Index | None  # (leaves,): each one's row of the parameters, if any are tied
    start: int = field(metadata={"static": True})  # of its groups among all values of leaves
    num_groups: int = field(metadata={"static": True})
    num_rows: int = field(metadata={"static": True})

    def numbers(self, leaves: dict[str, Any], dtype: DTypeLike) -> Arrays:
        """For each leaf."""
        if self.row is not None:
            leaves = {self.name: {key: take(array, self.row) for key, array in leaves[self.name].items()}}
        return super().numbers(leaves, dtype)

    def one_by_one(self) -> "FamilyLeaves":
        """Without the preparations of a subclass, which only many rows repay."""
        return FamilyLeaves(*(getattr(self, each.name) for each in fields(FamilyLeaves)))

    def by_row(self, of_leaves: T) -> T:
        """Sums over tied leaves."""
        if (row := self.row) is None:
            return of_leaves
        result: T = jax.tree.map(lambda array: jax.ops.segment_sum(array, row, self.num_rows), of_leaves)
        return result

    def group_flows(self, flows: Array) -> Array:
        return flows[self.start : self.start + self.num_groups]

    def leaf_flows(self, flows: Array) -> Array:
        """(leaves, rows). A leaf has the flow of its group."""
        return take(flows, self.start + self.group)

    def add_average(self, total: Array, flows: Array, of_leaves: Callable[[Array], Array]) -> Array:
        """Adds Σ flow · ``of_leaves(leaves)`` to each variable's part of ``total``, whose last axis is the rows."""

        def add(total: Array, leaf: Array, group: Array) -> Array:
            flow = take(flows, self.start + group).reshape(len(leaf), *[1] * (total.ndim - 2), -1)
            return add_at(total, take(self.variable, leaf), times(flow, of_leaves(leaf)))

        return self.slices.fold(add, total)

    def prepare(self, leaves: dict[str, Arrays], dtype: DTypeLike, maximize: bool = False) -> Prepared:
        """A missing cell gives the mass, or with ``maximize`` the mode's density."""
        family, p = self.family, self.numbers(leaves, dtype)
        unobserved = jax.vmap(lambda p: family.log_density(p, family.mode(p)) if maximize else family.log_mass(p))(p)
        if maximize:  # a density may be unbounded at its mode
            unobserved = jnp.minimum(unobserved, jnp.log(jnp.finfo(dtype).max))
        return Prepared(p, unobserved.astype(dtype))

    def values(self, prepared: Prepared, x: Array, leaf: Array) -> Array:
        """The log-values of some leaves, as (leaves, rows)."""
        p, cells = self._some(prepared, x, leaf)
        observed = each_cell(self.family.log_density, p, _filled(cells))
        return jnp.where(jnp.isnan(cells), take(prepared.unobserved, leaf)[:, None], observed.astype(x.dtype))

    def up(self, prepared: Prepared, tile: Tile) -> Array:
        """The values of the groups, as (groups, rows)."""
        zeros = jnp.zeros_like(tile.x, shape=(self.num_groups, tile.x.shape[1]))
        return self.slices.fold(partial(self._add_values, prepared, tile.x), zeros)

    def no_totals(self, prepared: Prepared, free: Arrays, needs: Needs) -> Totals:
        weight = jnp.zeros_like(prepared.unobserved)
        statistics = {} if needs == "gradient" else jax.eval_shape(jax.vmap(self.family.statistics), prepared.p, weight)
        sums = {key: jnp.zeros(like.shape, weight.dtype) for key, like in statistics.items()}
        gradient = {} if needs == "sums" else {key: jnp.zeros_like(prepared.p[key]) for key in free}
        return Totals(LeafStatistics(gradient, sums, weight), weight)

    def down(self, prepared: Prepared, totals: Totals, tile: Tile, flows: Array) -> Totals:
        return self.slices.fold(partial(self._add_totals, prepared, tile.x, self.group_flows(flows)), totals)

    def finish(self, prepared: Prepared, totals: Totals) -> LeafStatistics:
        """Adds the gradient that comes from missing cells, through the mass."""
        if not totals.observed.gradient:
            return totals.observed
        of_mass = jax.vmap(jax.grad(self.family.log_mass))(prepared.p)
        gradient = {
            key: total + _weighted(totals.unobserved[:, None], of_mass[key][:, None])
            for key, total in totals.observed.gradient.items()
        }
        return totals.observed._replace(gradient=gradient)

    def add_slopes(self, total: Array, prepared: Prepared, x: Array, flows: Array) -> Array:
        """Adds these leaves' part of the gradient in the cells themselves."""

        def add(total: Array, leaf: Array, group: Array) -> Array:
            (p, cells), flow = self._some(prepared, x, leaf), take(flows, self.start + group)
            slope = each_cell(jax.grad(self.family.log_density, 1), p, _filled(cells))
            return add_at(total, take(self.variable, leaf), times(jnp.where(jnp.isnan(cells), 0, flow), slope))

        return self.slices.fold(add, total)

    def _some(self, prepared: Prepared, x: Array, leaf: Array) -> tuple[Arrays, Array]:
        """The parameters and the cells of some leaves."""
        return {key: take(array, leaf) for key, array in prepared.p.items()}, take(x, take(self.variable, leaf))

    def _add_values(self, prepared: Prepared, x: Array, groups: Array, leaf: Array, group: Array) -> Array:
        return add_at(groups, group, self.values(prepared, x, leaf))

    def _add_totals(
        self, prepared: Prepared, x: Array, flows: Array, totals: Totals, leaf: Array, group: Array
    ) -> Totals:
        (p, cells), flow = self._some(prepared, x, leaf), take(flows, group)
        seen = jnp.where(jnp.isnan(cells), 0, flow)

        def added(sums: Arrays, method: Callable[[Arrays, Array], Arrays]) -> Arrays:
            of_cell = each_cell(method, p, _filled(cells)) if sums else {}
            return {key: add_at(total, leaf, _weighted(seen, of_cell[key])) for key, total in sums.items()}

        observed = LeafStatistics(
            gradient=added(totals.observed.gradient, jax.grad(self.family.log_density)),
            sums=added(totals.observed.sums, self.family.statistics),
            weight=add_at(totals.observed.weight, leaf, seen.sum(1)),
        )
        unobserved = add_at(totals.unobserved, leaf, (flow - seen).sum(1)) if observed.gradient else totals.unobserved
        return Totals(observed, unobserved, totals.own)


def each_cell(method: Callable[[Arrays, Array], Any], p: Arrays, cells: Array) -> Any:
    """A method for one leaf and one cell, on (leaves, rows)."""
    return jax.vmap(jax.vmap(method, (None, 0)))(p, cells)


def _filled(cells: Array) -> Array:
    """With any number for the missing ones, whose results are dropped. A NaN would reach the derivatives."""
    return jnp.where(jnp.isnan(cells), 1, cells)


def _weighted(flow: Array, values: Array) -> Array:
    """Σ flow · values over rows. Where no flow arrives, a value may be infinite or NaN."""
    flow = flow.reshape(flow.shape + (1,) * (values.ndim - 2))
    return times(flow, values.astype(flow.dtype)).sum(1)
