"""The geometric distribution."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import safe_log
from jspn.leaves.base import Arrays, Family, Numbers
from jspn.leaves.odds import coin_divergence, is_certain_miss, log_odds, log_sigmoid, logit, sigmoid
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Geometric(Family):
    """P(start + k) = (1 − p)ᵏ·p. Its free parameter is ``logit``.

    It counts the failures before a success. With ``start=1`` it counts the trials, as SciPy does.

    >>> print(f"{np.exp(jspn.log_prob(*jspn.build(jspn.Geometric(0, 0.5)), [1])):.2f}")
    0.25
    """

    kind: ClassVar[str] = "count"
    p: float
    start: int = 0

    def check(self) -> None:
        self.require(0 < self.p <= 1, "p must be above 0 and at most 1")
        self.require(self.start in (0, 1), "start must be 0 or 1")

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        return {"logit": logit(self.p)}, {"start": self.start}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, sigmoid(p["logit"]), int(p["start"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        return cls(variable, float(weights.sum() / (weights @ (values + 1) + 0.1)))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        failures = x - p["start"]
        value = failures * log_sigmoid(-p["logit"]) + log_sigmoid(p["logit"])
        return jnp.where((failures >= 0) & ~is_certain_miss(p["logit"], 1, failures), value, -jnp.inf)

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"failures": x - p["start"]}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"failures": jnp.exp(-p["logit"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return {"logit": log_odds(weight + smoothing, means["failures"] * weight + smoothing)}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return p["start"] + jnp.floor(jax.random.exponential(key, (), p["logit"].dtype) / -log_sigmoid(-p["logit"]))

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return p["start"]

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        failures = jnp.exp(-p["logit"])
        return p["start"] + failures, failures * (1 + failures)

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        above = jnp.maximum(x - p["start"] + 1, 0) * log_sigmoid(-p["logit"])
        return safe_log(-jnp.expm1(above)), above

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return -log_sigmoid(p["logit"]) - jnp.exp(-p["logit"]) * log_sigmoid(-p["logit"])

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return coin_divergence(p["logit"], q["logit"]) / jax.nn.sigmoid(p["logit"])
