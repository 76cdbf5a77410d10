"""The exponential distribution."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import safe_log
from jspn.leaves.base import MIN_RELATIVE_STD, Arrays, Family, Numbers
from jspn.leaves.special import (
    deviance,
)
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Exponential(Family):
    """The density rate·exp(−rate·x) on x ≥ 0. Its free parameter is ``log_rate``.

    >>> print(f"{jspn.log_prob(*jspn.build(jspn.Exponential(0, 1.0)), [3.0]):.1f}")
    -3.0
    """

    rate: float

    def check(self) -> None:
        self.require_positive("rate")

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        ceiling = max(self.rate, 1 / (MIN_RELATIVE_STD * (column.scale or 1 / self.rate)))
        return {"log_rate": math.log(self.rate)}, {"max_log_rate": math.log(ceiling)}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, math.exp(p["log_rate"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        cls.require_values(variable, column, values, values >= 0, "non-negative")
        return cls(variable, float(weights.sum() / (weights @ values + 0.1 * (column.scale or 1))))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return jnp.where(x >= 0, p["log_rate"] - jnp.exp(p["log_rate"]) * x, -jnp.inf)

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        return {"log_rate": jnp.minimum(p["log_rate"], p["max_log_rate"])}

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"x": x}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"x": jnp.exp(-p["log_rate"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return {"log_rate": -safe_log(means["x"])}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return jax.random.exponential(key, (), p["log_rate"].dtype) * jnp.exp(-p["log_rate"])

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return jnp.zeros_like(p["log_rate"])

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return jnp.exp(-p["log_rate"]), jnp.exp(-2 * p["log_rate"])

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        above = -jnp.exp(p["log_rate"]) * jnp.maximum(x, 0)
        return safe_log(-jnp.expm1(above)), above

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return 1 - p["log_rate"]

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return deviance(q["log_rate"] - p["log_rate"])
