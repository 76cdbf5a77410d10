"""Runs a function over the rows a tile at a time, so that memory does not grow with them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.compiling import varying_like
from jspn.data.axes import is_symbolic
from jspn.data.evidence import Evidence
from jspn.derivatives import in_any
from jspn.engine.distributions import Leaves
from jspn.engine.indexing import only_if, take, written

T = TypeVar("T")
S = TypeVar("S")

# Tiles are added up in spans of this many, and spans by Kahan's method: a plain float32 sum over
# thousands of tiles would drift.
SPAN = 64
MISSING, SOFT = -1, -2


class Tile(NamedTuple):
    """Some rows of `Evidence`, with the rows on the last axis."""

    x: Array  # (variables, rows): NaN unless a cell is observed
    codes: Array  # the same as whole numbers, or MISSING or SOFT; all values past every table count as one
    weight: Array
    log_factor: Array  # (rows,): −∞ if a cell was outside its domain
    is_missing: Array
    has_unobserved: Array  # ()
    log_potentials: Array | None
    is_soft: Array | None
    uncounted: Array | None
    seeds: Array | None

    @classmethod
    def of(cls, evidence: Evidence, leaves: Leaves) -> "Tile":
        program, dtype = leaves.program, leaves.dtype
        own = evidence.map_rows(lambda array: jnp.moveaxis(array, 0, -1))
        x, is_missing = own.as_floats(dtype), jnp.asarray(own.is_missing)
        log_factor = 0 if own.log_factors is None else own.log_factors.astype(dtype).sum(0)
        log_factor = jnp.where(jnp.isinf(x).any(0), -jnp.inf, log_factor).astype(dtype)
        log_potentials = None if own.log_potentials is None else jnp.asarray(own.log_potentials, dtype)
        masks = jax.tree.map(jnp.asarray, (own.is_soft, own.uncounted, own.seeds))
        x, has_unobserved = jnp.where(jnp.isinf(x), 0, x), in_any(evidence.has_unobserved)

        def with_unobserved(codes: Array) -> Array:
            return jnp.where(jnp.isnan(x), jnp.where(is_missing, MISSING, SOFT).astype(codes.dtype), codes)

        codes = jnp.clip(x, 0, program.table_size[:, None].astype(dtype))
        codes = codes.astype(jnp.int8 if program.longest_table < 2**7 else jnp.int32)
        codes = only_if(has_unobserved, with_unobserved, codes)
        return cls(
            x, codes, jnp.asarray(own.weight, dtype), log_factor, is_missing, has_unobserved, log_potentials, *masks
        )

    @property
    def is_counted_missing(self) -> Array:
        return self.is_missing if self.uncounted is None else self.is_missing & ~self.uncounted


def over_tiles(
    size: int | None,
    evidence: Evidence,
    visit: Callable[..., tuple[T, S]],
    zeros: S,
    *inputs: object,
    beside: tuple[Array, ...] = (),
) -> tuple[T, S]:
    """Calls ``visit(rows, sums)`` on so many rows at a time, or on all.

    It gives results with the rows last, and the new sums. Returns all results with the rows first, and the last sums.
    ``visit`` also gets its rows of the arrays ``beside`` the evidence. ``inputs`` are what else it depends on, which
    `jax.shard_map` needs to know.
    """
    length, inputs = evidence.num_rows, (evidence, inputs, beside)
    zeros = varying_like(zeros, inputs)

    def visit_rows(own: Evidence, sums: S, *others: Array) -> tuple[T, S]:
        results, sums = visit(varying_like(own, inputs), sums, *others)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results), sums

    if size is None or (not is_symbolic(length) and length <= size):
        return visit_rows(evidence, zeros, *beside)
    num_tiles = (length + size - 1) // size

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def visit_tile(index: Array, sums: S) -> tuple[T, S]:
        """Visits one tile. The last tile is filled up with copies of the last row, of weight 0."""
        row = index * size + jnp.arange(size, dtype=index.dtype)
        rows_of = partial(jnp.take, indices=row, axis=0, mode="clip")
        own = evidence.map_rows(rows_of)
        num_filled = None if own.num_filled is None else own.num_filled - row[:1]
        own = replace(own, weight=jnp.where(row < length, own.weight, 0), num_filled=num_filled)
        return visit_rows(own, sums, *map(rows_of, beside))

    num_spans = num_tiles if is_symbolic(length) else -(-num_tiles // SPAN)
    span = 1 if is_symbolic(length) else -(-num_tiles // num_spans)
    filled = None if evidence.num_filled is None else -(-evidence.num_filled[0] // size)

    def add_span(first: Array, results: T) -> tuple[T, S]:
        def add_tile(index: Array, carry: tuple[T, S]) -> tuple[T, S]:
            own, sums = jax.checkpoint(visit_tile, prevent_cse=False)(first + index, carry[1])
            return jax.tree.map(lambda whole, part: written(whole, first + index, part[None]), carry[0], own), sums

        return _repeat(span if filled is None else jnp.minimum(span, filled - first), add_tile, (results, zeros))

    def add_compensated(index: Array, carry: tuple[T, S, S]) -> tuple[T, S, S]:
        results, sums = add_span(index * span, carry[0])
        return results, *_kahan_step(*carry[1:], sums)

    shapes = jax.eval_shape(visit_tile, jnp.int32(0), zeros)[0]
    results = varying_like(jax.tree.map(lambda a: jnp.zeros((num_spans * span, *a.shape), a.dtype), shapes), inputs)
    if num_spans == 1:
        results, sums = add_span(jnp.int32(0), results)
    else:
        count = num_spans if filled is None else -(-filled // span)
        results, sums, _ = _repeat(count, add_compensated, (results, zeros, zeros))
    rows = jnp.arange(length, dtype=jnp.int32)
    return jax.tree.map(lambda array: take(lax.collapse(array, 0, 2), rows), results), sums


def _repeat(count: int | Array, body: Callable[[Array, T], T], carry: T) -> T:
    """A loop, which JAX can reverse unless its count is traced."""
    if isinstance(count, Array):
        return lax.fori_loop(jnp.zeros_like(count), count, body, carry)
    return lax.scan(lambda carry, index: (body(index, carry), None), carry, jnp.arange(count, dtype=jnp.int32))[0]


def _kahan_step(total: S, error: S, added: S) -> tuple[S, S]:
    """The new total, and its rounding error."""

    def rounding_error(before: Array, added: Array, after: Array) -> Array:
        return jnp.where(jnp.isinf(after), 0, (after - before) - added)

    part = jax.tree.map(jnp.subtract, added, error)
    new_total = jax.tree.map(jnp.add, total, part)
    return new_total, lax.stop_gradient(jax.tree.map(rounding_error, total, part, new_total))


def with_unobserved(observed: Array, codes: Array, unobserved: Array) -> Array:
    """(leaves, rows): the log-values of leaves at any cells, from those at observed cells and at missing ones."""
    return jnp.where(codes == MISSING, unobserved[:, None], jnp.where(codes == SOFT, 0, observed))
