"""The compiled steps of drawing by walks: the posterior for a row of evidence, and a block of draws from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_2x32

from jspn.data.chunk import Chunk
from jspn.engine import kernels
from jspn.engine.indexing import UNCHECKED, take
from jspn.engine.kernels import ready
from jspn.engine.leaves.values import LeafTables, drawn_values
from jspn.engine.plan import Plan
from jspn.engine.planner.layout import plan_of
from jspn.engine.planner.routes import leaf_tables_of, routes_of
from jspn.engine.walk import Routes, draw_leaves, running_shares
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params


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
        statistics = kernels.statistics_for("sums", bool(self.plan.families))(self.plan, params, row)
        return _shares(self, statistics.counts), statistics.log_value


@compiled()
def _shares(walker: Walker, counts: Array) -> Array:
    plan, routes, tables = lax.optimization_barrier(walker)
    if not len(counts):
        return jnp.ones(1, counts.dtype)
    weights = plan.own_weights(counts, 0)
    return running_shares(weights, routes.owner, len(routes.first_weight), max(routes.sum_bits, tables.bits))


@compiled("size")
def walk(walker: Walker, params: Params, shares: Array, row: Chunk, key: Array, block: Any, size: int) -> Array:
    """A block of draws for one row of evidence, as (variables, draws)."""
    plan, params = ready(walker.plan, params, row, key)
    routes, tables = lax.optimization_barrier((walker.routes, walker.tables))
    x = row.rows(slice(1)).cells(plan.is_discrete, plan.size, params.log_weights.dtype)[0][0]
    chance_key, family_key = (jax.random.fold_in(key, 2 * block + part) for part in (0, 1))
    chances = _uniform(chance_key, (len(x) + routes.most_visits, size), shares.dtype)
    leaves = draw_leaves(routes, shares, chances[len(x) :], len(x))
    place = take(plan.tables.variable, leaves), jnp.arange(size)[None]
    leaf = jnp.zeros_like(leaves).at[place].set(leaves, **UNCHECKED)
    return jnp.where(
        jnp.isnan(x)[:, None],
        drawn_values(plan, tables, params, shares, leaf, chances[: len(x)], family_key),
        x[:, None],
    )


def _uniform(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """As `jax.random.uniform`, at half the cost: that throws away one of the two words that each round gives."""
    words = jax.random.key_data(key)
    if dtype != jnp.float32 or words.shape != (2,):
        return jax.random.uniform(key, shape, dtype)
    bits = threefry_2x32(words, jnp.arange(shape[0] * shape[1], dtype=jnp.uint32))
    return (bits >> 8).astype(dtype).reshape(shape) * 2.0**-24
