"""Gathers, scatters and matrix products, as the engine needs them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.compiling import varying_like
from jspn.derivatives import in_any
from jspn.model.segments import UNCHECKED
from jspn.planner.program import Index

T = TypeVar("T")


def take(array: Index, index: Index) -> Array:
    return jnp.asarray(array).at[index].get(**UNCHECKED)


def add_at(array: Array, index: Index, values: Array) -> Array:
    return array.at[index].add(values, **UNCHECKED) if index.size else array


def take_or_zero(array: Array, index: Index) -> Array:
    """As `take`, but an index past the end is padding, and gives 0."""
    if not len(array):
        return jnp.zeros_like(array, shape=index.shape + array.shape[1:])
    return array.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_or_drop(array: Array, index: Index, values: Array) -> Array:
    """The transpose of `take_or_zero`."""
    return array.at[index].add(values, mode="drop", wrap_negative_indices=False) if len(array) else array


def written(whole: Array, start: Index | int, part: Array) -> Array:
    """With ``part`` in place from ``start`` on."""
    return lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)


def count_up_to(rising: Array, first: Index, length: Index | int, bound: Array, longest: int) -> Array:
    """How many of ``rising[first:first + length]`` are at most ``bound``: a binary search in each segment."""
    rising, bound, bits = lax.stop_gradient(rising), lax.stop_gradient(bound), longest.bit_length()

    def try_bit(index: Array, count: Array) -> Array:
        more = jnp.minimum(count + (1 << (bits - 1 - index).astype(count.dtype)), length)
        return jnp.where(take(rising, first + jnp.maximum(more, 1) - 1) <= bound, more, count)

    return lax.fori_loop(0, bits, try_bit, varying_like(jnp.zeros_like(bound, jnp.int32), rising, first))


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """A matrix product at full precision, which GPUs and TPUs do not give by default."""
    return jnp.einsum(subscripts, left, right, precision=lax.Precision.HIGHEST)


def sum_rows(array: Array) -> Array:
    """The sum over the last axis, which has the rows of a tile."""
    return contract("...t,t->...", array, jnp.ones(array.shape[-1], array.dtype))


def only_if(is_needed: Array, change: Callable[[T], T], unchanged: T) -> T:
    """Skips a change that would do nothing unless it is needed."""
    return jax.lax.cond(in_any(is_needed), change, lambda same: same, unchanged)
