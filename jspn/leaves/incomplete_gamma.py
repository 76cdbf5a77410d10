"""The gamma distribution's tails and draws, with the second derivatives in its shape that JAX lacks.

Those of third and higher order in the shape are not exact.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jspn.derivatives import quotient, safe_log
from jspn.leaves.special import log_poisson

SMALL_DRAW = 1e-10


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
def _tails_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    change = _slope_in_shape(*primals) * tangents[0] + _density(*primals) * tangents[1]
    return _tails(*primals), (change, -change)


def _slope_in_shape(shape: Array, x: Array) -> Array:
    """Of the lower tail, with its own first derivatives. That in the shape is a central difference."""
    at_shape, at_x = lax.stop_gradient((shape, x))
    step = jnp.minimum(at_shape, jnp.sqrt(at_shape)) * float(jnp.finfo(shape.dtype).eps) ** (1 / 3)
    in_shape = (lax.igamma_grad_a(at_shape + step, at_x) - lax.igamma_grad_a(at_shape - step, at_x)) / (2 * step)
    in_x = _density(at_shape, at_x) * (jnp.log(at_x) - special.digamma(at_shape))
    return lax.igamma_grad_a(at_shape, at_x) + in_shape * (shape - at_shape) + in_x * (x - at_x)


@jax.custom_jvp
def _at_its_quantile(shape: Array, log_draw: Array) -> Array:
    return log_draw


@_at_its_quantile.defjvp
def _at_its_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    def slope(shape: Array, log_draw: Array) -> Array:
        x = jnp.maximum(jnp.exp(log_draw), SMALL_DRAW)
        near_zero = (special.digamma(shape + 1) - log_draw) / shape  # where the lower tail is x^shape / shape!
        return jnp.where(x > SMALL_DRAW, -quotient(_slope_in_shape(shape, x), x * _density(shape, x)), near_zero)

    shape, (at_shape, log_draw) = primals[0], lax.stop_gradient(primals)
    log_draw += slope(at_shape, log_draw) * (shape - at_shape)
    return log_draw, slope(shape, log_draw) * tangents[0]
