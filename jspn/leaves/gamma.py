"""The gamma distribution."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jspn.arrays import AnyArray
from jspn.leaves.base import MIN_RELATIVE_STD, TINY, Arrays, Family, Numbers, weighted_moments
from jspn.leaves.incomplete_gamma import log_gamma_draw, log_gamma_tails
from jspn.leaves.special import HALF_LOG_TAU, deviance, stirling_error
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Gamma(Family):
    """The density ∝ x^(shape − 1)·exp(−rate·x) on x > 0. ``log_shape`` and ``log_mean`` are free.

    >>> print(f"{jspn.log_prob(*jspn.build(jspn.Gamma(0, 2.0, 1.0)), [1.0]):.1f}")
    -1.0
    """

    shape: float
    rate: float

    def check(self) -> None:
        self.require_positive("shape", "rate")

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        free = {"log_shape": math.log(self.shape), "log_mean": math.log(self.shape) - math.log(self.rate)}
        return free, {"max_log_shape": math.log(max(self.shape, MIN_RELATIVE_STD**-2))}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, math.exp(p["log_shape"]), math.exp(p["log_shape"] - p["log_mean"]))

    @classmethod
    def arguments(cls, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        return {"shape": xp.exp(p["log_shape"]), "rate": xp.exp(p["log_shape"] - p["log_mean"])}

    @classmethod
    def from_arguments(cls, arguments: Arrays, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        logs = {key: xp.log(value) for key, value in (cls.arguments(p, fixed, offset, xp) | arguments).items()}
        return {"log_shape": logs["shape"], "log_mean": logs["shape"] - logs["rate"]}

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        cls.require_values(variable, column, values, values > 0, "positive")
        mean, std = weighted_moments(values, weights)
        variance = std**2 + (min(column.scale or mean, mean) * max(0.5 / weights.sum(), MIN_RELATIVE_STD)) ** 2
        return cls(variable, mean**2 / variance, mean / variance)

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        shape, log_x = jnp.exp(p["log_shape"]), jnp.log(jnp.where(x > 0, x, 1))
        constant = p["log_shape"] / 2 - HALF_LOG_TAU - stirling_error(shape)
        return jnp.where(x > 0, constant - shape * deviance(log_x - p["log_mean"]) - log_x, -jnp.inf)

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        return {"log_shape": jnp.minimum(p["log_shape"], p["max_log_shape"])}

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        log_ratio = jnp.log(jnp.where(x > 0, x, 1)) - p["log_mean"]
        return {
            "ratio": jnp.exp(log_ratio),
            "excess": jnp.expm1(log_ratio),
            "log": log_ratio,
            "deviance": deviance(log_ratio),
        }

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        gap = _log_minus_digamma(jnp.exp(p["log_shape"]))
        return {"ratio": jnp.ones_like(gap), "excess": jnp.zeros_like(gap), "log": -gap, "deviance": gap}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        # The shape solves log a − ψ(a) = log(mean x) − mean(log x). Near the current mean, that
        # gap is a difference of deviances, which does not cancel.
        is_near = jnp.abs(means["excess"]) < 0.5
        move = jnp.where(is_near, jnp.log1p(jnp.where(is_near, means["excess"], 0)), jnp.log(means["ratio"]))
        gap = jnp.maximum(jnp.where(is_near, means["deviance"] - deviance(move), move - means["log"]), 1e-12)
        log_shape = jnp.log((3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap))
        for _ in range(3):  # Newton's method, from a start within 2%
            value, slope = jax.value_and_grad(lambda y: jnp.log(_log_minus_digamma(jnp.exp(y))))(log_shape)
            log_shape -= (value - jnp.log(gap)) / slope
        return {"log_shape": log_shape, "log_mean": p["log_mean"] + move}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        draw = log_gamma_draw(key, jnp.exp(p["log_shape"]))
        return jnp.maximum(jnp.exp(draw + p["log_mean"] - p["log_shape"]), TINY)

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return jnp.exp(p["log_mean"]) * jnp.maximum(-jnp.expm1(-p["log_shape"]), 1e-6)  # 0 is outside the support

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return jnp.exp(p["log_mean"]), jnp.exp(2 * p["log_mean"] - p["log_shape"])

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        return log_gamma_tails(jnp.exp(p["log_shape"]), x * jnp.exp(p["log_shape"] - p["log_mean"]))

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        shape = jnp.exp(p["log_shape"])
        return (
            p["log_mean"]
            - p["log_shape"] / 2
            + HALF_LOG_TAU
            + stirling_error(shape)
            + (shape - 1) * _log_minus_digamma(shape)
        )


def _log_minus_digamma(shape: Array) -> Array:
    small, inverse = jnp.minimum(shape, 15), 1 / jnp.maximum(shape, 15)
    series = inverse / 2 + inverse**2 * (1 / 12 - inverse**2 * (1 / 120 - inverse**2 / 252))
    return jnp.where(shape < 15, jnp.log(small) - special.digamma(small), series)
