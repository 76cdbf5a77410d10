"""Parametric leaves. Each has a value of its own, since matrix products in x and x² would cancel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.indexing import Index, add_at, take
from jspn.leaves.base import Arrays
from jspn.model.families import FamilyArrays


class LeafStatistics(NamedTuple):
    """Sums over rows for the leaves of one family, weighted by the flow into each leaf."""

    gradient: Arrays  # of log f(x) in the free parameters
    sums: Arrays  # of the family's sufficient statistics, over observed cells
    weight: Array  # of the observed cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyLeaves(FamilyArrays):
    variable: Index  # (leaves,)
    node: Index  # (leaves,)
    columns: Index  # the variables that have leaves of this family
    start: int = field(metadata={"static": True})

    def own(self, leaf_flows: Array) -> Array:
        return leaf_flows[self.start : self.start + len(self.variable)]

    def up(self, leaves: dict[str, Arrays], x: Array, maximize: bool = False) -> Array:
        """(leaves, rows). A missing cell gives the mass, or with ``maximize`` the mode's density."""
        family, p, cells = self.family, self.numbers(leaves, x.dtype), take(x, self.variable)
        unobserved = jax.vmap(lambda p: family.log_density(p, family.mode(p)) if maximize else family.log_mass(p))(p)
        if maximize:  # a density may be unbounded at its mode
            unobserved = jnp.minimum(unobserved, jnp.log(jnp.finfo(x.dtype).max))
        observed = each_cell(family.log_density, p, jnp.where(jnp.isnan(cells), 1, cells))
        return jnp.where(jnp.isnan(cells), unobserved[:, None], observed).astype(x.dtype)

    def down(self, leaves: dict[str, Arrays], x: Array, flows: Array) -> LeafStatistics:
        family, p, cells = self.family, self.numbers(leaves, x.dtype), take(x, self.variable)
        flow = jnp.where(jnp.isnan(cells), 0, self.own(flows))
        unobserved_flow = jnp.where(jnp.isnan(cells), self.own(flows), 0).sum(1, keepdims=True)
        of_density = each_cell(jax.grad(family.log_density), p, cells)
        of_mass = jax.vmap(jax.grad(family.log_mass))(p)
        gradient = {
            key: _weighted(flow, of_density[key]) + _weighted(unobserved_flow, of_mass[key][:, None])
            for key in leaves[self.name]
        }
        sums = {key: _weighted(flow, value) for key, value in each_cell(family.statistics, p, cells).items()}
        return LeafStatistics(gradient, sums, flow.sum(1))

    def chosen(self, leaves: dict[str, Arrays], flows: Array, num_variables: int) -> tuple[Arrays, Array]:
        """The leaf that an induced tree has in each of `columns`, and whether it has one."""
        rank = jnp.arange(1, len(self.variable) + 1)[:, None] * (self.own(flows) > 0)
        rank = take(
            add_at(jnp.zeros_like(rank, shape=(num_variables, rank.shape[1])), self.variable, rank), self.columns
        )
        numbers = self.numbers(leaves, flows.dtype)
        return {key: take(value, jnp.maximum(rank - 1, 0)) for key, value in numbers.items()}, rank > 0

    def add_slopes(self, total: Array, leaves: dict[str, Arrays], x: Array, flows: Array) -> Array:
        """Adds these leaves' part of the gradient in the cells themselves."""
        cells, flow = take(x, self.variable), self.own(flows)
        slope = each_cell(jax.grad(self.family.log_density, 1), self.numbers(leaves, x.dtype), cells)
        return add_at(total, self.variable, jnp.where(jnp.isnan(cells) | (flow == 0), 0, flow * slope))


def each_cell(method: Callable[[Arrays, Array], Any], p: Arrays, cells: Array) -> Any:
    """A method for one leaf and one cell, on (leaves, rows)."""
    return jax.vmap(jax.vmap(method, (None, 0)))(p, cells)


def _weighted(flow: Array, values: Array) -> Array:
    """Σ flow · values over rows. Where no flow arrives, a value may be infinite or NaN."""
    flow = flow.reshape(flow.shape + (1,) * (values.ndim - 2))
    return jnp.where(flow == 0, 0, flow * values).sum(1).astype(flow.dtype)
