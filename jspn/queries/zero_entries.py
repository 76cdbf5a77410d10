"""The logarithms of traced probabilities, of which some may be 0.

Parameters are logarithms, and no finite change moves one from −∞. So the passes cannot give the derivative in a
probability of 0, though that is seldom 0. While it is differentiated, a tiny number therefore stands in for the 0, and
has the same derivative but for rounding. Where the circuit lacks the branches of that entry, its derivative is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jspn.derivatives import quotient, safe_log
from jspn.engine.pullback import with_pullback

SATURATED = 2.0**-60  # far below the rounding of 1 − p, and far enough above the smallest float32 to divide a flow by
NOTICEABLE = 2.0**-30  # a stand-in that changes the result by more has made it another function's


def _stand_in(values: Array) -> float:
    """It is 2⁻⁸⁸ in float32, which leaves room below it for flows of 10⁻¹¹ of its size."""
    return float(jnp.finfo(values.dtype).tiny) ** 0.7


def with_differentiable_zeros(values: Array, is_zero: Array) -> Array:
    """The same values, but while they are differentiated a tiny number stands in for each marked 0.

    That shows in the result only if the evidence is all but impossible without the entry. Then the gradient is NaN.
    """
    return _lifted(with_pullback(_same, _unless_noticeable)(values, is_zero), is_zero)


def _same(values: Array, is_zero: Array) -> Array:
    return values


def _unless_noticeable(values: Array, is_zero: Array, cotangent: Array) -> Array:
    is_noticeable = is_zero & (abs(cotangent) > NOTICEABLE / _stand_in(values))
    return jnp.where(is_noticeable.any(), jnp.nan, cotangent)


@jax.custom_jvp
def _lifted(values: Array, is_zero: Array) -> Array:
    return values


@_lifted.defjvp
def _lifted_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    """A second derivative in a stand-in would be all rounding, so it is NaN."""
    values, is_zero = primals
    lifted = values + jnp.where(is_zero, _stand_in(values), jnp.zeros_like(values))
    return lifted, tangents[0] * (1 + undefined_at(values, is_zero))


def undefined_at(values: Array, is_zero: Array) -> Array:
    """The number 0, whose derivative is NaN in the marked ``values``, and 0 in the others.

    Add it to all log-weights if a pass may never read the entry itself.
    """
    return with_pullback(_zero, _zero_pullback)(values, is_zero)


@jax.custom_jvp
def _zero(values: Array, is_zero: Array) -> Array:
    return jnp.zeros_like(values, shape=())


@_zero.defjvp
def _zero_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    """Forward mode sees the direction, so only one that moves a marked value gives NaN."""
    zero, is_moved = _zero(*primals), (primals[1] & (tangents[0] != 0)).any()
    return zero, jnp.where(is_moved, jnp.nan, zero)


def _zero_pullback(values: Array, is_zero: Array, cotangent: Array) -> Array:
    return jnp.where(is_zero, jnp.nan * cotangent, jnp.zeros_like(values))


@jax.custom_jvp
def log_pairs(p: Array) -> Array:
    """log(1 − p) and log p, on a new last axis."""
    return safe_log(jnp.stack([1 - p, p], axis=-1))


@log_pairs.defjvp
def _log_pairs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A sigmoid rounds to 1 in ordinary training, so NaN will not do there: 1 − p is then taken as `SATURATED`.

    The derivatives are taken before the pairs are stacked, since XLA is slow on so short an axis.
    """
    (p,), (change,) = primals, tangents
    rest, one = 1 - p + jnp.where(p == 1, SATURATED, 0), jnp.ones_like(p)
    slopes = [change * quotient(-one, rest), change * quotient(one, p)]
    return safe_log(jnp.stack([rest, p], axis=-1)), jnp.stack(slopes, axis=-1)
