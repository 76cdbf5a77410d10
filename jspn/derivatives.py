"""Arithmetic on probabilities that may be 0, with derivatives of every order that are never NaN.

A zero weight is −∞ in log space, and stays there under any finite change. So every derivative
through it is 0, where JAX's own rules would give 0 · ∞.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


@jax.custom_jvp
def quotient(numerator: Array, denominator: Array) -> Array:
    """0 where the denominator is 0. Its derivative squares no denominator, which might underflow."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (_, denominator), result = primals, quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) * _reciprocal(denominator)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = _reciprocal(*primals)
    return result, -(tangents[0] * result) * result


@jax.custom_jvp
def safe_log(x: Array) -> Array:
    return jnp.log(x)


@safe_log.defjvp
def _safe_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return safe_log(*primals), tangents[0] * _reciprocal(*primals)


def safe_logsumexp(values: Array, axis: int = 0) -> Array:
    top = jnp.maximum(lax.stop_gradient(values).max(axis, keepdims=True), jnp.finfo(values.dtype).min)
    return top.squeeze(axis) + safe_log(jnp.exp(values - top).sum(axis))


def times(weight: Array, value: Array) -> Array:
    """The product, which is 0 where the weight is, even if the value is infinite or NaN."""
    return weight * jnp.where((weight == 0) & ~jnp.isfinite(value), 0, value)


def varying_only_if(is_used: Array, tree: T) -> T:
    """``tree``, as a constant unless ``is_used``. It keeps NaN in a branch that `where` drops out of the gradient."""
    result: T = jax.tree.map(lambda leaf: jnp.where(is_used, leaf, lax.stop_gradient(leaf)), tree)
    return result


@jax.custom_batching.custom_vmap
def in_any(flag: Array) -> Array:
    """The flag, or under `vmap` whether it holds in any member. A `cond` on it then still runs one branch only."""
    return flag


@in_any.def_vmap
def _in_any_vmap(size: int, is_mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any(flags.any(0)), False
