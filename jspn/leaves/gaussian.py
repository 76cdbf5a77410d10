"""The normal distribution."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jspn.leaves.base import MIN_RELATIVE_STD, Arrays, Family, Numbers, weighted_moments
from jspn.leaves.special import (
    HALF_LOG_TAU,
    normal_divergence,
    normal_step,
    standardize,
)
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """The normal density. Its free parameters are ``mean``, less the column's offset, and ``log_std``.

    Training keeps the deviation above 1e-4 of the column's scale, or above its start if that is less.

    >>> print(f"{jspn.log_prob(*jspn.build(jspn.Gaussian(0, 0.0, 1.0)), [1.0]):.4f}")
    -1.4189
    """

    mean: float
    std: float

    def check(self) -> None:
        self.require(math.isfinite(self.mean), "mean must be finite")
        self.require_positive("std")

    def extent(self) -> tuple[float, float]:
        return self.mean, self.std

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        floor = min(self.std, MIN_RELATIVE_STD * (column.scale or self.std))
        return {"mean": self.mean - column.offset, "log_std": math.log(self.std)}, {"min_log_std": math.log(floor)}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, p["mean"] + column.offset, math.exp(p["log_std"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        mean, std = weighted_moments(values, weights)
        # A few rows that happen to agree are no evidence of a spike.
        return cls(variable, mean, math.hypot(std, (column.scale or 1) * max(0.5 / weights.sum(), MIN_RELATIVE_STD)))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return -(standardize(p, x) ** 2) / 2 - p["log_std"] - HALF_LOG_TAU

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        return {"log_std": jnp.maximum(p["log_std"], p["min_log_std"])}

    @classmethod
    def scatter(cls, p: Arrays, key: Array, free: tuple[str, ...]) -> Arrays:
        return {"mean": cls.sample(p, key), "log_std": p["log_std"] + math.log(2)}

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"z": standardize(p, x), "square": standardize(p, x) ** 2}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"z": jnp.zeros_like(p["mean"]), "square": jnp.ones_like(p["mean"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return normal_step(p, means)

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return p["mean"] + jnp.exp(p["log_std"]) * jax.random.normal(key, (), p["mean"].dtype)

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return p["mean"]

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return p["mean"], jnp.exp(2 * p["log_std"])

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        return special.log_ndtr(standardize(p, x)), special.log_ndtr(-standardize(p, x))

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return p["log_std"] + HALF_LOG_TAU + 0.5

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return normal_divergence(p, q)
