"""Arithmetic on probabilities that may be 0, with derivatives of every order that are never NaN.

A zero weight is −∞ in log space, and stays there under any finite change. So every derivative
through it is 0, where JAX's own rules would give 0 · ∞.

The custom rules measure a denominator in units of itself, since the square of a small one
underflows. They call no other custom rule: reverse mode through `lax.scan` would drop it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jspn.arrays import AnyArray

T = TypeVar("T")


@jax.custom_jvp
def safe_log(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(_not_zero(x)))


@safe_log.defjvp
def _safe_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    def rescaled(x: Array) -> Array:
        unit = lax.stop_gradient(_not_zero(x))
        return jnp.where(x == 0, -jnp.inf, jnp.log(_not_zero(x) * (1 / unit)) + jnp.log(unit))

    value, change = jax.jvp(rescaled, primals, tangents)
    return value, change


@jax.custom_jvp
def quotient(numerator: Array, denominator: Array) -> Array:
    """0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / _not_zero(denominator))


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    def rescaled(numerator: Array, denominator: Array) -> Array:
        scale = lax.stop_gradient(1 / _not_zero(denominator))  # XLA would merge two divisions into one
        return jnp.where(denominator == 0, 0, (numerator * scale) / (_not_zero(denominator) * scale))

    value, change = jax.jvp(rescaled, primals, tangents)
    return value, change


def _not_zero(x: Array) -> Array:
    return jnp.where(x == 0, 1, x)


def finite(values: Array) -> Array:
    """With the lowest float for −∞, so that it can be subtracted from −∞."""
    return jnp.maximum(values, jnp.finfo(values.dtype).min)


def safe_logsumexp(values: Array, axis: int = 0) -> Array:
    top = finite(lax.stop_gradient(values).max(axis, keepdims=True))
    return top.squeeze(axis) + safe_log(jnp.exp(values - top).sum(axis))


def times(weight: AnyArray, value: AnyArray) -> Array:
    """The product, which is 0 where the weight is, even if the value is infinite or NaN."""
    return jnp.asarray(weight) * jnp.where((weight == 0) & ~jnp.isfinite(value), 0, value)


def varying_only_if(is_used: Array, tree: T) -> T:
    """``tree``, as a constant unless ``is_used``. It keeps NaN in a branch that `where` drops out of the gradient."""
    result: T = jax.tree.map(lambda leaf: jnp.where(is_used, leaf, lax.stop_gradient(leaf)), tree)
    return result


def jvp_of_moving(
    function: Callable[..., Any], operands: Sequence[Array], tangents: Sequence[Array | ad.Zero]
) -> tuple[Any, ...]:
    """`jax.jvp` for the rule of a primitive, in those operands whose tangents are not symbolic zeros."""
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*(replaced.get(index, each) for index, each in enumerate(operands)))

    return jax.jvp(of_moving, [operands[index] for index in moving], [tangents[index] for index in moving])


@jax.custom_batching.custom_vmap
def in_any(flag: Array) -> Array:
    """The flag, or under `vmap` whether it holds in any member. A `cond` on it then still runs one branch only."""
    return flag


@in_any.def_vmap
def _in_any_vmap(size: int, is_mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any(flags.any(0)), False
