"""The gamma distribution's tails and draws, with the second derivatives in its shape that JAX lacks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jspn.derivatives import quotient, safe_log
from jspn.leaves.base import TINY
from jspn.leaves.special import log_poisson


def log_gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """The logs of the regularised lower and upper incomplete gamma functions."""
    below, above = _tails(shape, jnp.where(x > 0, x, 1))
    return safe_log(jnp.where(x > 0, below, 0)), safe_log(jnp.where(x > 0, above, 1))


def log_gamma_draw(key: Array, shape: Array) -> Array:
    """The log of a draw of rate 1. As the shape moves, it keeps its quantile."""
    return _at_its_quantile(shape, jax.random.loggamma(key, lax.stop_gradient(shape), dtype=shape.dtype))


def _density(shape: Array, x: Array) -> Array:
    return jnp.exp(log_poisson(shape, jnp.log(x))) * shape / x


@jax.custom_jvp
def _tails(shape: Array, x: Array) -> tuple[Array, Array]:
    return special.gammainc(shape, x), special.gammaincc(shape, x)


@_tails.defjvp
def _tails_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    change = _slope_in_shape(*primals) * tangents[0] + _density(*primals) * tangents[1]
    return _tails(*primals), (change, -change)


@jax.custom_jvp
def _slope_in_shape(shape: Array, x: Array) -> Array:
    return lax.igamma_grad_a(shape, x)


@_slope_in_shape.defjvp
def _slope_in_shape_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The curvature in the shape has no closed form, so it is a central difference of the exact slope."""
    shape, x = primals
    step = lax.stop_gradient(jnp.minimum(shape, jnp.sqrt(shape))) * float(jnp.finfo(shape.dtype).eps) ** (1 / 3)
    in_shape = (_slope_in_shape(shape + step, x) - _slope_in_shape(shape - step, x)) / (2 * step)
    in_x = _density(shape, x) * (jnp.log(x) - special.digamma(shape))
    return _slope_in_shape(shape, x), in_shape * tangents[0] + in_x * tangents[1]


@jax.custom_jvp
def _at_its_quantile(shape: Array, log_draw: Array) -> Array:
    return log_draw


@_at_its_quantile.defjvp
def _at_its_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shape, log_draw = primals[0], _at_its_quantile(*primals)
    x = jnp.maximum(jnp.exp(log_draw), TINY)
    near_zero = (special.digamma(shape + 1) - log_draw) / shape  # where the lower tail is x^shape / shape!
    slope = jnp.where(x > TINY, -quotient(_slope_in_shape(shape, x), x * _density(shape, x)), near_zero)
    return log_draw, slope * tangents[0]
