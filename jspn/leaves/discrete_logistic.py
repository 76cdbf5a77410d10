"""The discretised logistic distribution (Salimans et al., 2017), for ordered values such as those of a pixel."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.leaves.base import Arrays, Family, Numbers, weighted_moments
from jspn.leaves.odds import log_sigmoid
from jspn.variables.variable import Variable

DAMPING = 1e-4  # holds the scale where the cells say nothing of it, and rounding would decide
MAX_N = 2**16 - 1
MIN_SCALE, MAX_RELATIVE_SCALE = 0.02, 100.0  # training keeps within these; the second is in units of n


@dataclass(frozen=True, eq=False)
class DiscreteLogistic(Family):
    """A logistic number, rounded and clipped to 0, …, ``n``. ``location`` and ``log_scale`` are free.

    Its likelihood has no maximum in closed form, so a step of CCCP maximises a lower bound that
    touches it (Jaakkola and Jordan, 2000). That never lowers the likelihood either.

    >>> pixel = jspn.build(jspn.DiscreteLogistic(0, 255, 0.5, 10.0))
    >>> print(np.exp(jspn.log_prob(*pixel, [[0], [1]])).round(3))
    [0.5   0.025]
    """

    kind: ClassVar[str] = "count"
    n: int
    location: float
    scale: float

    def check(self) -> None:
        self.require(1 <= self.n <= MAX_N and self.n == int(self.n), f"n must be a whole number from 1 to {MAX_N:,}")
        self.require(math.isfinite(self.location), "location must be finite")
        self.require_positive("scale")

    def num_values(self) -> int:
        return int(self.n) + 1

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        free = {"location": self.location, "log_scale": math.log(self.scale)}
        bounds = {
            "min_log_scale": math.log(min(self.scale, MIN_SCALE)),
            "max_log_scale": math.log(max(self.scale, MAX_RELATIVE_SCALE * self.n)),
        }
        return free, {"n": self.n, "values": np.arange(self.n + 1), **bounds}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, int(p["n"]), float(p["location"]), math.exp(p["log_scale"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        n = max((column.size or int(values.max()) + 1) - 1, 1)
        mean, std = weighted_moments(values, weights)
        return cls(variable, n, mean, math.hypot(std, 0.25 + 0.1 * n / weights.sum()) * math.sqrt(3) / math.pi)

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        # σ(b) − σ(a) = σ(b) · σ(−a) · (1 − exp(a − b)), which does not cancel in the tails.
        lower, upper = _edges(p, x)
        has_lower, has_upper = x > 0, x < p["n"]
        value = (
            jnp.where(has_lower, log_sigmoid(-lower), 0)
            + jnp.where(has_upper, log_sigmoid(upper), 0)
            + jnp.where(has_lower & has_upper, jnp.log(-jnp.expm1(-jnp.exp(-p["log_scale"]))), 0)
        )
        return jnp.where(x <= p["n"], value, -jnp.inf)

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        return {"log_scale": jnp.clip(p["log_scale"], p["min_log_scale"], p["max_log_scale"])}

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        """Of the bound log σ(±y) ≥ ±y/2 − λ·y² + c at each edge z of the cell, where the new y is a·z − b."""
        (lower, upper), has_lower, has_upper = _edges(p, x), (x > 0).astype(x.dtype), (x < p["n"]).astype(x.dtype)
        at_lower, at_upper = has_lower * _curvature(lower), has_upper * _curvature(upper)
        return {
            "inner": has_lower * has_upper,
            "sign": has_upper - has_lower,
            "signed_z": has_upper * upper - has_lower * lower,
            "curvature": at_lower + at_upper,
            "curvature_z": at_lower * lower + at_upper * upper,
            "curvature_zz": at_lower * lower**2 + at_upper * upper**2,
        }

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        probs = jnp.exp(cls._log_table(p))
        of_values = jax.vmap(cls.statistics, (None, 0))(p, p["values"])
        return {key: (probs * each).sum() for key, each in of_values.items()}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        # With the best b for each a, the bound is linear·a − quadratic·a² + inner·log(1 − exp(−a·width)).
        centre, width = means["curvature_z"] / means["curvature"], jnp.exp(-p["log_scale"])
        linear = (means["signed_z"] - centre * means["sign"]) / 2
        quadratic = jnp.maximum(means["curvature_zz"] - centre * means["curvature_z"], 0)
        damping = DAMPING * (means["curvature_zz"] + means["curvature"])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            """The bound is concave in a, so its slope falls."""
            log_a = (ends[0] + ends[1]) / 2
            rises = slope(jnp.exp(log_a)) > 0
            return jnp.where(rises, log_a, ends[0]), jnp.where(rises, ends[1], log_a)

        def slope(a: Array) -> Array:
            of_cell = width * jnp.exp(-a * width) / -jnp.expm1(-a * width)
            return linear - 2 * quadratic * a - 2 * damping * (a - 1) + means["inner"] * of_cell

        least, most = p["log_scale"] - p["max_log_scale"], p["log_scale"] - p["min_log_scale"]
        a = jax.lax.stop_gradient(jnp.exp(jax.lax.fori_loop(0, 32, halve, (least, most))[0]))
        # A last step of Newton's method gives the root its derivatives.
        value, change = jax.jvp(slope, (a,), (jnp.ones_like(a),))
        a = jnp.clip(
            a - jnp.clip(value / jnp.minimum(change, -1e-12), -a / 1000, a / 1000), jnp.exp(least), jnp.exp(most)
        )
        shift = centre - means["sign"] / (4 * a * means["curvature"])
        return {"location": p["location"] + shift / width, "log_scale": p["log_scale"] - jnp.log(a)}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        noise = jax.random.logistic(key, (), p["location"].dtype)
        return jnp.clip(jnp.round(p["location"] + jnp.exp(p["log_scale"]) * noise), 0, p["n"])

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        candidates = jnp.stack([jnp.clip(jnp.round(p["location"]), 0, p["n"]), jnp.zeros_like(p["n"]), p["n"]])
        return candidates[jax.vmap(cls.log_density, (None, 0))(p, candidates).argmax()]

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        probs = jnp.exp(cls._log_table(p))
        mean = (probs * p["values"]).sum()
        return mean, (probs * (p["values"] - mean) ** 2).sum()

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        _, upper = _edges(p, x)
        below = jnp.where(x < 0, -jnp.inf, jnp.where(x >= p["n"], 0, log_sigmoid(upper)))
        return below, jnp.where(x < 0, 0, jnp.where(x >= p["n"], -jnp.inf, log_sigmoid(-upper)))

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        return cls._cross_entropy(p, p)

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return cls._cross_entropy(p, q) - cls._cross_entropy(p, p)

    @classmethod
    def _cross_entropy(cls, p: Arrays, q: Arrays) -> Array:
        return -(jnp.exp(cls._log_table(p)) * jax.vmap(cls.log_density, (None, 0))(q, p["values"])).sum()

    @classmethod
    def _log_table(cls, p: Arrays) -> Array:
        """Of each of ``values``, and −∞ where that is padding."""
        return jax.vmap(cls.log_density, (None, 0))(p, jnp.arange(len(p["values"]), dtype=p["values"].dtype))


def _edges(p: Arrays, x: Array) -> tuple[Array, Array]:
    """Of the cell around x, in scales from the location."""
    width = jnp.exp(-p["log_scale"])
    return (x - 0.5 - p["location"]) * width, (x + 0.5 - p["location"]) * width


def _curvature(z: Array) -> Array:
    """The λ that makes the bound touch at z."""
    is_small = abs(z) < 0.01
    away = jnp.where(is_small, 1, z)
    return jnp.where(is_small, 1 / 8 - z**2 / 96, jnp.tanh(away / 2) / (4 * away))
