"""The log-normal distribution."""

import math
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.leaves.base import MIN_RELATIVE_STD, Arrays, Family, Numbers, weighted_moments
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.special import (
    normal_divergence,
    normal_step,
)
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class LogNormal(Family):
    """log x is normal with this ``mean`` and ``std``. The free parameters are ``mean`` and ``log_std``.

    >>> print(f"{jspn.log_prob(*jspn.build(jspn.LogNormal(0, 0.0, 1.0)), [1.0]):.4f}")
    -0.9189
    """

    mean: float
    std: float

    def check(self) -> None:
        self.require(math.isfinite(self.mean), "mean must be finite")
        self.require_positive("std")

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        floor = min(self.std, MIN_RELATIVE_STD)
        return {"mean": self.mean, "log_std": math.log(self.std)}, {"min_log_std": math.log(floor)}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, p["mean"], math.exp(p["log_std"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        cls.require_values(variable, column, values, values > 0, "positive")
        mean, std = weighted_moments(np.log(values), weights)
        return cls(variable, mean, math.hypot(std, max(0.5 / weights.sum(), MIN_RELATIVE_STD)))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        log_x = jnp.log(jnp.where(x > 0, x, 1))
        return jnp.where(x > 0, Gaussian.log_density(p, log_x) - log_x, -jnp.inf)

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        return Gaussian.constrain(p)

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return Gaussian.statistics(p, jnp.log(jnp.where(x > 0, x, 1)))

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return Gaussian.expected_statistics(p)

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return normal_step(p, means)

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return jnp.exp(Gaussian.sample(p, key))

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return jnp.exp(p["mean"] - jnp.exp(2 * p["log_std"]))

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        variance = jnp.exp(2 * p["log_std"])
        mean = jnp.exp(p["mean"] + variance / 2)
        return mean, jnp.expm1(variance) * mean**2

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        below, above = Gaussian.log_tails(p, jnp.log(jnp.where(x > 0, x, 1)))
        return jnp.where(x > 0, below, -jnp.inf), jnp.where(x > 0, above, 0)

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return Gaussian.entropy(p) + p["mean"]

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return normal_divergence(p, q)
