"""Runs a function over the rows a tile at a time, so that memory does not grow with them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.axes import is_symbolic
from jspn.data.chunk import Chunk
from jspn.derivatives import in_any
from jspn.engine.indexing import sum_rows, varying_like

if TYPE_CHECKING:
    from jspn.engine.plan import Plan

# Tiles are added up in spans of this many, and spans by Kahan's method: a plain float32 sum over
# thousands of tiles would drift.
SPAN = 64


class Tile(NamedTuple):
    x: Array  # (variables, rows), as floats within the domains
    weight: Array  # (rows,), 0 for padding
    outside: Array  # (rows,): whether a cell was outside its domain
    has_missing: Array | None  # (); a flag for `only_if`
    start: Array  # the first row
    log_factor: Array | None = None  # (rows,): what the places of cells within their bins add to log f

    def observed_before(self) -> Array:
        """(variables + 1, rows): the number of observed cells before each variable."""
        return jnp.pad(jnp.cumsum(~jnp.isnan(self.x), axis=0, dtype=jnp.int32), ((1, 0), (0, 0)))


def sweep(
    plan: "Plan", rows: Chunk, dtype: Any, visit: Callable[[Tile, Any], tuple[Any, Any]], zeros: Any, *inputs: Any
) -> tuple[Any, Any]:
    """Calls ``visit(tile, sums)``, which gives results with the rows first, and the sums with the tile's added.

    Returns the joined results and the last sums. ``inputs`` are what else ``visit`` depends on,
    which `jax.shard_map` needs to know.
    """
    if is_symbolic(length := rows.x.shape[0]):
        return _sweep_any_number(plan, rows, dtype, visit, varying_like(zeros, rows, inputs), inputs)
    size = min(plan.tile, length)

    def run(index: Array, sums: Any) -> tuple[Any, Any, Array]:
        tile = _tile(plan, rows, index, size, dtype, inputs)
        return *visit(tile, sums), tile.start

    zeros = varying_like(zeros, rows, inputs)
    if length == size:
        return run(jnp.zeros((), int), zeros)[:2]
    if rows.count is None:  # loops of known length, which JAX can reverse; it then keeps one tile's values at a time
        run, first, count = jax.checkpoint(run, prevent_cse=False), 0, -(-length // size)
    else:
        first, count = varying_like(jnp.zeros((), int), rows.count), -(-rows.count[0].astype(int) // size)
    run = jax.jit(run)  # so that it is traced once, for its shapes and for the loop
    per_row = jax.eval_shape(run, jnp.asarray(first, int), zeros)[0]
    joined = jax.tree.map(lambda like: jnp.zeros((length, *like.shape[1:]), like.dtype), per_row)
    joined = varying_like(joined, rows, inputs)

    def add_tiles(end: Any, count: Any, joined: Any) -> tuple[Any, Any]:
        """The last tile goes first, so that a row that it repeats ends with its own result."""

        def add_tile(index: Array, carry: Any) -> Any:
            per_row, sums, start = run(jnp.asarray(end - 1 - index, int), carry[1])
            place = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False)
            return jax.tree.map(place, carry[0], per_row), sums

        return lax.fori_loop(first, count, add_tile, (joined, zeros))

    num_spans = -(-length // (SPAN * size))
    if num_spans == 1 or zeros is None:
        return add_tiles(count, count, joined)
    span = -(-count // num_spans)  # tiles past the last repeat it, without weight
    unused = 0 if rows.count is None else num_spans + count // -jnp.maximum(span, 1)

    def add_span(index: Array, carry: Any) -> Any:
        joined, total, error = carry
        joined, sums = add_tiles((num_spans - index) * span, span, joined)
        return joined, *_compensated_sum(total, error, sums)

    return lax.fori_loop(unused, num_spans, add_span, (joined, zeros, zeros))[:2]


def _sweep_any_number(
    plan: "Plan", rows: Chunk, dtype: Any, visit: Callable[[Tile, Any], tuple[Any, Any]], zeros: Any, inputs: Any
) -> tuple[Any, Any]:
    """For a symbolic number of rows, which may be less than a tile. The last row fills its tile, without weight."""
    length, size = rows.x.shape[0], plan.tile

    def add_tile(carry: tuple[Any, Any], start: Array) -> tuple[Any, Any]:
        row = start + jnp.arange(size, dtype=start.dtype)
        x, weight = (jnp.take(array, row, axis=0, mode="clip") for array in (rows.x, rows.weight))
        own = replace(rows, x=x, weight=jnp.where(row < length, weight.astype(dtype), 0))
        per_row, sums = visit(_tile_of(plan, own, start, dtype, inputs), zeros)
        return _compensated_sum(*carry, sums), per_row

    starts = size * jnp.arange((length + size - 1) // size, dtype=jnp.int32)
    (total, _), tiles = lax.scan(jax.checkpoint(add_tile, prevent_cse=False), (zeros, zeros), starts)
    tile, place = jnp.divmod(jnp.arange(length, dtype=jnp.int32), size)
    return jax.tree.map(lambda array: array[tile, place], tiles), total


def _compensated_sum(total: Any, error: Any, added: Any) -> tuple[Any, Any]:
    """A step of Kahan's method: the new total, and its rounding error."""
    part = jax.tree.map(jnp.subtract, added, error)
    new_total = jax.tree.map(jnp.add, total, part)
    return new_total, lax.stop_gradient(jax.tree.map(_rounding_error, total, part, new_total))


def _rounding_error(before: Array, added: Array, after: Array) -> Array:
    return jnp.where(jnp.isinf(after), 0, (after - before) - added)


def _tile(plan: "Plan", rows: Chunk, index: Array, size: int, dtype: Any, inputs: Any) -> Tile:
    """The last tile steps back to fit, and gives no weight to the rows that it repeats."""
    start = jnp.minimum(index * size, len(rows.x) - size)
    x, weight = (lax.dynamic_slice_in_dim(a, start, size, allow_negative_indices=False) for a in (rows.x, rows.weight))
    weight = jnp.where(start + jnp.arange(size) >= index * size, weight.astype(dtype), 0)
    return _tile_of(plan, replace(rows, x=x, weight=weight), start, dtype, inputs)


def _tile_of(plan: "Plan", own: Chunk, start: Array, dtype: Any, inputs: Any) -> Tile:
    x, outside = own.cells(plan.is_discrete, plan.size, dtype)
    x, weight = varying_like((x, own.weight), inputs)
    has_missing = plan.worth_checking(in_any(jnp.isnan(sum_rows(x)).any()))
    return Tile(x.T, weight, outside, has_missing, start, own.log_factors(x))
