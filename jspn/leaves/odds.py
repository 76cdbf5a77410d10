"""A probability of success as a logit, for the families that count trials."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jspn.leaves.base import CERTAIN, TINY


def logit(p: float) -> float:
    return math.log(p) - math.log1p(-p) if 0 < p < 1 else math.copysign(CERTAIN, p - 0.5)


def sigmoid(logit: float) -> float:
    return math.exp(min(logit, 0)) / (1 + math.exp(-abs(logit)))


def log_sigmoid(logit: Array) -> Array:
    """JAX's has a kink at 0 but for its custom derivative, which reverse mode through `lax.scan` drops."""
    is_positive = logit > 0
    return jnp.where(is_positive, 0, logit) - jnp.log1p(jnp.exp(jnp.where(is_positive, -logit, logit)))


def is_certain_miss(logit: Array, successes: Array | int, failures: Array) -> Array:
    """Whether the outcomes contradict a probability of exactly 0 or 1."""
    return ((logit >= CERTAIN) & (failures > 0)) | ((logit <= -CERTAIN) & (successes > 0))


def log_odds(successes: Array, failures: Array) -> Array:
    return jnp.log(jnp.maximum(successes, TINY)) - jnp.log(jnp.maximum(failures, TINY))


def coin_divergence(p: Array, q: Array) -> Array:
    def side(p: Array, q: Array) -> Array:
        return jax.nn.sigmoid(p) * (log_sigmoid(p) - log_sigmoid(q))

    return side(p, q) + side(-p, -q)
