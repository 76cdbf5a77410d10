"""The Poisson distribution."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.leaves.base import TINY, Arrays, Family, Numbers
from jspn.leaves.incomplete_gamma import log_gamma_tails
from jspn.leaves.special import deviance, log_poisson
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """P(k) = rateᵏ·exp(−rate)/k!. Its free parameter is ``log_rate``.

    >>> print(f"{jspn.log_prob(*jspn.build(jspn.Poisson(0, 2.0)), [0]):.1f}")
    -2.0
    """

    kind: ClassVar[str] = "count"
    rate: float

    def check(self) -> None:
        self.require_positive("rate")

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        return {"log_rate": math.log(self.rate)}, {}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, math.exp(p["log_rate"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        return cls(variable, float((weights @ values + 0.1) / weights.sum()))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return log_poisson(x, p["log_rate"])

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"x": x}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"x": jnp.exp(p["log_rate"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return {"log_rate": jnp.log(jnp.maximum((means["x"] * weight + smoothing) / (weight + smoothing), TINY))}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        rate = jnp.exp(p["log_rate"])
        # JAX's sampler cancels in float32 at large rates, where a corrected normal is closer.
        z = jax.random.normal(key, (), rate.dtype)
        large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)
        return jnp.where(rate > 1e4, large, jax.random.poisson(key, jnp.minimum(rate, 1e4)).astype(rate.dtype))

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return jnp.floor(jnp.exp(p["log_rate"]))

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return jnp.exp(p["log_rate"]), jnp.exp(p["log_rate"])

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        above, below = log_gamma_tails(jnp.maximum(x, 0) + 1, jnp.exp(p["log_rate"]))
        return jnp.where(x < 0, -jnp.inf, below), jnp.where(x < 0, 0, above)

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return jnp.exp(p["log_rate"]) * deviance(q["log_rate"] - p["log_rate"])
