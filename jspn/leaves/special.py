"""Pieces of densities in forms that keep their digits in float32.

x·log λ − λ − log x! is a small difference of large numbers. Written as a deviance plus the error
of Stirling's formula, after Loader, nothing large is subtracted.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jspn.derivatives import safe_log
from jspn.leaves.base import Arrays

HALF_LOG_TAU = math.log(2 * math.pi) / 2


def stirling_error(n: Array) -> Array:
    """log n! − (n + ½)·log n + n − ½·log 2π, for n > 0."""
    small, inverse = jnp.minimum(n, 15), 1 / jnp.maximum(n, 15)
    direct = special.gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - HALF_LOG_TAU
    square = inverse**2
    return jnp.where(n < 15, direct, inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))))


def deviance(log_ratio: Array) -> Array:
    """u − 1 − log u, for u = exp(``log_ratio``)."""
    is_small = jnp.abs(log_ratio) < 0.1
    t = jnp.where(is_small, log_ratio, 0)
    series = jnp.polyval(jnp.array([1 / math.factorial(k) for k in range(10, 1, -1)], t.dtype), t) * t**2
    return jnp.where(is_small, series, jnp.expm1(log_ratio) - log_ratio)


def log_poisson(x: Array, log_rate: Array) -> Array:
    """x·log λ − λ − log x!, for x ≥ 0."""
    positive, rate = jnp.where(x > 0, x, 1), jnp.exp(log_rate)
    is_near = jnp.abs(rate - positive) < positive / 2
    log_ratio = jnp.where(
        is_near, jnp.log1p(jnp.where(is_near, rate - positive, 0) / positive), log_rate - jnp.log(positive)
    )
    value = -positive * deviance(log_ratio) - stirling_error(positive) - jnp.log(positive) / 2 - HALF_LOG_TAU
    return jnp.where(x > 0, value, -rate)


def standardize(p: Arrays, x: Array) -> Array:
    return (x - p["mean"]) * jnp.exp(-p["log_std"])


def normal_step(p: Arrays, means: Arrays) -> Arrays:
    """From the means of z and z², which are taken about the current mean so as not to cancel."""
    variance = means["square"] - means["z"] ** 2
    # After a long move, the difference is rounding error. The next step finds the variance.
    variance = jnp.maximum(variance, 64 * float(jnp.finfo(variance.dtype).eps) * means["square"])
    return {"mean": p["mean"] + jnp.exp(p["log_std"]) * means["z"], "log_std": p["log_std"] + safe_log(variance) / 2}


def normal_divergence(p: Arrays, q: Arrays) -> Array:
    return (deviance(2 * (p["log_std"] - q["log_std"])) + standardize(q, p["mean"]) ** 2) / 2
