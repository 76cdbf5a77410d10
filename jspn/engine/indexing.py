"""Array operations in the forms that XLA compiles well. Rows are always the last axis."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jspn.derivatives import in_any

T = TypeVar("T")
Index: TypeAlias = Any  # an array of indices: NumPy while planning, JAX afterwards

# A plan's indices are valid, and checking them would cost more than using them.
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

# Stands for log 0 in a product with zeros and ones, where 0 · ∞ would be NaN. Nothing is ever
# subtracted from it, so it either vanishes exactly or marks the result as impossible.
IMPOSSIBLE = -1e30


def take(array: Array, index: Index) -> Array:
    return jnp.asarray(array).at[index].get(**UNCHECKED)


def add_at(array: Array, index: Index, values: Array) -> Array:
    return array.at[index].add(values, **UNCHECKED) if index.size else array


def take_weights(log_weights: Array, position: Index) -> Array:
    """A position past the last weight is padding, and gives log 1."""
    if not len(log_weights):
        return jnp.zeros_like(log_weights, shape=position.shape)
    return log_weights.at[position].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_counts(counts: Array, position: Index, values: Array) -> Array:
    """The transpose of `take_weights`."""
    return counts.at[position].add(values, mode="drop", wrap_negative_indices=False) if len(counts) else counts


def max_at(array: Array, index: Index, values: Array) -> Array:
    return array.at[index].max(values, **UNCHECKED)


def count_up_to(rising: Array, first: Any, length: Any, bound: Array, bits: int) -> Array:
    """How many of ``rising[first:first + length]`` are at most ``bound``. The lengths have at most ``bits`` bits."""
    rising, bound = jax.lax.stop_gradient((rising, jnp.where(bound == 0, 0, bound)))  # no −0

    def try_bit(index: Array, count: Array) -> Array:
        more = jnp.minimum(count + (1 << (bits - 1 - index).astype(count.dtype)), length)
        difference = (bound - take(rising, first + jnp.maximum(more, 1) - 1)).astype(jnp.float32)
        # All ones if it is negative. A comparison would compile to a branch, which no processor can predict.
        is_past = jax.lax.bitcast_convert_type(difference, jnp.int32) >> 31
        return more - ((more - count) & is_past)

    return jax.lax.fori_loop(0, bits, try_bit, varying_like(jnp.zeros_like(bound, jnp.int32), rising, first))


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """A matrix product at full precision, which GPUs and TPUs do not give by default."""
    return jnp.einsum(subscripts, left, right, precision=jax.lax.Precision.HIGHEST)


def sum_rows(array: Array) -> Array:
    """The sum over the last axis. As a product it is vectorised; as a reduction it is not."""
    return contract("...t,t->...", array, jnp.ones(array.shape[-1], array.dtype))


def only_if(flag: Array | None, change: Callable[[T], T], unchanged: T) -> T:
    """Skips a change that does nothing unless the flag holds. Without a flag, it is always made."""
    if flag is None:
        return change(unchanged)
    return jax.lax.cond(in_any(flag), change, lambda same: same, unchanged)


def varying_like(tree: Any, *others: Any) -> Any:
    """``tree``, marked as varying over every `jax.shard_map` axis that it or ``others`` vary over.

    Adding a zero does that under any transformation, whereas `lax.pcast` raises under `vmap`.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.tree.map(jnp.asarray, tree)
    arrays: list[Any] = [leaf for leaf in jax.tree.leaves((tree, others)) if isinstance(leaf, jax.core.Tracer)]
    arrays = [jax.random.key_data(a) if jnp.issubdtype(a.dtype, jax.dtypes.prng_key) else a for a in arrays]
    zero: Any = reduce(jnp.logical_or, (jnp.zeros_like(array, bool, shape=()) for array in arrays), jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), tree)
