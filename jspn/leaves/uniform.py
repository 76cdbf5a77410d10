"""The uniform distribution."""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import safe_log
from jspn.leaves.base import Arrays, Family, Numbers
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Uniform(Family):
    """A constant density on low ≤ x ≤ high. Both bounds are fixed.

    >>> np.exp(jspn.log_prob(*jspn.build(jspn.Uniform(0, 0.0, 4.0)), [[1.0], [5.0]])).round(2).tolist()
    [0.25, 0.0]
    """

    low: float
    high: float

    def check(self) -> None:
        self.require(-math.inf < self.low < self.high < math.inf, "low must be below high, and both finite")

    def extent(self) -> tuple[float, float]:
        return (self.low + self.high) / 2, (self.high - self.low) / 2

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        return {}, {"low": self.low - column.offset, "high": self.high - column.offset, "width": self.high - self.low}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, p["low"] + column.offset, p["high"] + column.offset)

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        margin = (np.ptp(values) or column.scale or 1) / len(values)  # about one gap between values
        return cls(variable, float(values.min() - margin), float(values.max() + margin))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return jnp.where((p["low"] <= x) & (x <= p["high"]), -jnp.log(p["width"]), -jnp.inf)

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return jax.random.uniform(key, (), p["low"].dtype, p["low"], p["high"])

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return p["low"] + p["width"] / 2

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return cls.mode(p), p["width"] ** 2 / 12

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        below, above = (x - p["low"]) / p["width"], (p["high"] - x) / p["width"]
        return safe_log(jnp.clip(below, 0, 1)), safe_log(jnp.clip(above, 0, 1))

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return jnp.log(p["width"])

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return jnp.zeros_like(p["width"])  # in one circuit, both have the same bounds
