"""The compiled steps of drawing by walks: the posterior for a row of evidence, and a block of draws from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.chunk import Chunk
from jspn.engine import kernels
from jspn.engine.chances import seeds_of, uniforms
from jspn.engine.indexing import UNCHECKED, take
from jspn.engine.leaves.values import LeafTables, drawn_values
from jspn.engine.plan import Plan
from jspn.engine.planner.layout import plan_of
from jspn.engine.planner.routes import leaf_tables_of, routes_of
from jspn.engine.sweeps import ready
from jspn.engine.walk import Routes, draw_leaves, running_shares
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params, widened


class Walker(NamedTuple):
    """The arrays that walks down one circuit read."""

    plan: Plan
    routes: Routes
    tables: LeafTables

    @staticmethod
    def of(circuit: Circuit, is_standard: bool) -> "Walker":
        return Walker(
            plan_of(circuit, is_standard), routes_of(circuit, is_standard), leaf_tables_of(circuit, is_standard)
        )

    @property
    def is_standard(self) -> bool:
        return self.plan.is_standard

    def posterior(self, params: Params, row: Chunk) -> tuple[Array, Array]:
        """The running shares of each node's weights given one row, which are its expected counts; and log f(row)."""
        if not self.plan.has_ties:
            statistics = kernels.statistics_for("sums", bool(self.plan.families))(self.plan, params, row)
            return _shares(self, statistics.counts), statistics.log_value
        statistics = kernels.statistics(self.plan, params, row)
        return _shares(self, _with_own_tables(self.plan, params, statistics.counts)), statistics.log_value


@compiled()
def _with_own_tables(plan: Plan, params: Params, counts: Array) -> Array:
    """Only tables may be tied here. Their counts mix the cells of several variables, but their own entries serve."""
    return counts.at[: len(plan.tables.leaf)].set(plan.tables.probabilities(widened(params).log_weights))


@compiled()
def own_shares(walker: Walker, params: Params) -> Array:
    """The running shares without evidence, if the weights are normalised. They need no pass."""
    return _shares(walker, jnp.exp(widened(params).log_weights))


@compiled()
def _shares(walker: Walker, counts: Array) -> Array:
    plan, routes, tables = lax.optimization_barrier(walker)
    if not len(counts):
        return jnp.ones(1, counts.dtype)
    weights = plan.own_weights(counts, 0)
    return running_shares(weights, routes.owner, len(routes.first_weight), max(routes.sum_bits, tables.bits))


@compiled("size")
def walk(walker: Walker, params: Params, shares: Array, row: Chunk, key: Array, place: Any, size: int) -> Array:
    """A block of draws as (variables, draws). ``place`` is the number of the row of evidence, and of the first draw."""
    plan, params = ready(walker.plan, params, row, key)
    routes, tables = lax.optimization_barrier((walker.routes, walker.tables))
    x = row.rows(slice(1)).cells(plan.is_discrete, plan.size, params.log_weights.dtype)[0][0]
    seeds = seeds_of(jax.random.fold_in(key, place[0]), 3)
    draws = place[1] + jnp.arange(size, dtype=place.dtype)
    leaves = draw_leaves(routes, shares, uniforms(seeds[0], routes.most_visits, draws, shares.dtype), len(x))
    cell = take(plan.tables.variable, leaves), jnp.arange(size, dtype=leaves.dtype)[None]
    leaf = jnp.zeros_like(leaves).at[cell].set(leaves, **UNCHECKED)
    return jnp.where(
        jnp.isnan(x)[:, None], drawn_values(plan, tables, params, shares, leaf, seeds[1:], draws), x[:, None]
    )
