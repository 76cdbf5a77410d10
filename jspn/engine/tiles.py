"""Runs a function over the rows a tile at a time, so that memory does not grow with them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jspn.data.chunk import Chunk
from jspn.engine.indexing import sum_rows, varying_like
from jspn.engine.plan import Plan

# Tiles are added up in spans of this many, and spans by Kahan's method: a plain float32 sum over
# thousands of tiles would drift.
SPAN = 64


class Tile(NamedTuple):
    x: Array  # (variables, rows), as floats within the domains
    weight: Array  # (rows,), 0 for padding
    outside: Array  # (rows,): whether a cell was outside its domain
    has_missing: Array  # ()
    start: Array  # the first row


def sweep(
    plan: Plan, rows: Chunk, dtype: Any, visit: Callable[[Tile], tuple[Any, Any]], *inputs: Any
) -> tuple[Any, Any]:
    """Joins the first results of ``visit``, whose first axis is the rows, and sums the second.

    ``inputs`` are what else ``visit`` depends on, which `jax.shard_map` needs to know.
    """
    length = len(rows.x)
    size = min(plan.tile, length)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(index: Array) -> tuple[Any, Any, Array]:
        tile = _tile(plan, rows, index, size, dtype, inputs)
        return *visit(tile), tile.start

    zero = varying_like(jnp.zeros((), int), () if rows.count is None else rows.count)
    if length == size:
        return run(zero)[:2]
    count = -(-(length if rows.count is None else rows.count[0].astype(int)) // size)
    per_row, sums, _ = jax.eval_shape(run, zero)
    joined = jax.tree.map(lambda like: jnp.zeros((length, *like.shape[1:]), like.dtype), per_row)
    nothing = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), sums)
    joined, nothing = varying_like((joined, nothing), rows, inputs)

    def add_tile(index: Array, carry: Any) -> Any:
        per_row, sums, start = run(count - 1 - index)  # last first, so that a repeated row ends with its own result
        place = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False)
        return jax.tree.map(place, carry[0], per_row), jax.tree.map(jnp.add, carry[1], sums)

    if length <= SPAN * size:
        return lax.fori_loop(zero, count, add_tile, (joined, nothing))

    def add_span(index: Array, carry: Any) -> Any:
        joined, total, error = carry
        joined, sums = lax.fori_loop(index * SPAN, jnp.minimum((index + 1) * SPAN, count), add_tile, (joined, nothing))
        part = ravel_pytree(sums)[0] - error
        new_total = total + part
        return joined, new_total, jnp.where(jnp.isinf(new_total), 0, (new_total - total) - part)

    flat, unravel = ravel_pytree(nothing)
    joined, total, _ = lax.fori_loop(zero, -(-count // SPAN), add_span, (joined, flat, flat))
    return joined, unravel(total)


def _tile(plan: Plan, rows: Chunk, index: Array, size: int, dtype: Any, inputs: Any) -> Tile:
    """The last tile steps back to fit, and gives no weight to the rows that it repeats."""
    start = jnp.minimum(index * size, len(rows.x) - size)
    x, weight = (lax.dynamic_slice_in_dim(a, start, size, allow_negative_indices=False) for a in (rows.x, rows.weight))
    weight = jnp.where(start + jnp.arange(size) >= index * size, weight.astype(dtype), 0)
    x, outside = replace(rows, x=x).cells(plan.is_discrete, plan.size, dtype)
    x, weight = varying_like((x, weight), inputs)
    return Tile(x.T, weight, outside, jnp.isnan(sum_rows(x)).any(), start)
