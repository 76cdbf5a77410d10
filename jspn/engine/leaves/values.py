"""From the leaf that an induced tree has for each variable to a value of that variable."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.variables import MAX_DOMAIN
from jspn.engine.chances import keys_of, uniforms
from jspn.engine.indexing import Index, add_at, count_up_to, take
from jspn.engine.leaves.families import FamilyLeaves
from jspn.engine.plan import Plan
from jspn.leaves.base import Arrays, Family
from jspn.model.params import Params

DIGIT = 2**22  # float32 adds whole numbers below this exactly


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeafTables:
    first: Index  # (leaves,): the position of a table's first entry
    length: Index  # (leaves,): 0 for other leaves
    rank: Index  # (leaves,): the position of each among the leaves of its family
    bits: int = field(metadata={"static": True})  # of the last position in a table


def chosen_leaves(plan: Plan, flows: Array) -> Array:
    """(variables, rows), from flows of 0 and 1 that mark one tree a row."""
    numbers = jnp.arange(len(plan.tables.variable))
    leaf = plan.tables.average((numbers % DIGIT).astype(flows.dtype), flows).astype(jnp.int32)
    if len(numbers) > DIGIT:
        leaf += DIGIT * plan.tables.average((numbers // DIGIT).astype(flows.dtype), flows).astype(jnp.int32)
    for each in plan.families:

        def add(leaf: Array, own: Array, group: Array, each: FamilyLeaves = each) -> Array:
            is_chosen = take(flows, each.start + group) > 0
            return add_at(leaf, take(each.variable, own), jnp.where(is_chosen, take(each.node, own)[:, None], 0))

        leaf = each.slices.fold(add, leaf)
    return jnp.minimum(leaf, len(numbers) - 1)  # an impossible row may mark more than a tree


def best_entries(plan: Plan, log_weights: Array) -> Array:
    """(leaves,): the first of each table's most probable values."""
    tables = plan.tables
    is_best = log_weights[: len(tables.leaf)] == take(tables.log_masses(log_weights, maximize=True), tables.leaf)
    values = jnp.where(is_best, tables.value, MAX_DOMAIN)
    return tables.of_owners(jax.ops.segment_min(values, tables.leaf, len(tables.variable), indices_are_sorted=True))


def modes(plan: Plan, tables: LeafTables, params: Params, best: Array, leaf: Array) -> Array:
    cells = _with_indicators(plan, leaf, take(best, leaf), params)
    for each in plan.families:
        cells = _with_family(each, tables, params, leaf, cells, jax.vmap(jax.vmap(each.family.mode)))
    return cells


def drawn_values(
    plan: Plan,
    tables: LeafTables,
    params: Params,
    shares: Array,
    leaf: Array,
    seeds: Array,
    draws: Array,
    draw: Callable[[type[Family], Array, Array, Arrays], Array] | None = None,
) -> Array:
    """``draws`` numbers the columns of ``leaf``. Tables draw by their `running_shares`.

    ``draw(family, variable, key, parameters)`` takes the place of a family's own.
    """
    entry, (table_seed, family_seed) = jnp.zeros_like(leaf), seeds
    if len(plan.tables.leaf):
        chances = uniforms(table_seed, len(leaf), draws, shares.dtype)
        first, last = jnp.where(tables.length > 0, tables.first, 0), jnp.maximum(tables.length - 1, 0)

        def search(own: tuple[Array, Array]) -> Array:
            return count_up_to(shares, take(first, own[0]), take(last, own[0]), own[1], tables.bits)

        # Large tables go a variable at a time, so that they stay in the cache while they are searched.
        entry = lax.map(search, (leaf, chances)) if tables.bits > 5 else search((leaf, chances))
    cells = _with_indicators(plan, leaf, entry, params)
    for each in plan.families:
        keys = keys_of(family_seed, each.columns, draws)
        sample = jax.vmap(jax.vmap(partial(draw or _own_draw, each.family), (None, 0, 0)))
        cells = _with_family(each, tables, params, leaf, cells, partial(sample, each.columns, keys))
    return cells


def _own_draw(family: type[Family], variable: Array, key: Array, p: Arrays) -> Array:
    return family.sample(p, key)


def _with_indicators(plan: Plan, leaf: Array, entry: Array, params: Params) -> Array:
    indicated = take(plan.tables.indicated, leaf)
    return jnp.where(indicated >= 0, indicated, entry).astype(params.log_weights.dtype)


def _with_family(
    each: FamilyLeaves, tables: LeafTables, params: Params, leaf: Array, cells: Array, value: Callable[[Arrays], Array]
) -> Array:
    """``cells``, with ``value(parameters)`` where the leaf is of this family."""
    leaf = take(leaf, each.columns)
    rank = jnp.minimum(take(tables.rank, leaf), len(each.node) - 1)
    p = {key: take(array, rank) for key, array in each.numbers(params.leaves, cells.dtype).items()}
    is_own = take(each.node, rank) == leaf
    p = lax.stop_gradient(p) if each.family.kind == "count" else p
    return cells.at[each.columns].set(jnp.where(is_own, value(p).astype(cells.dtype), take(cells, each.columns)))
