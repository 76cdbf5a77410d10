"""A density that is constant on each of some intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.derivatives import safe_log, safe_logsumexp, times
from jspn.leaves.base import Arrays, Family, Numbers
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Histogram(Family):
    """``densities[i]`` on ``breaks[i] ≤ x < breaks[i + 1]``.

    The breaks are fixed, and each bin's ``log_mass`` is free. The densities need not integrate to
    1: a missing cell gives their integral.

    >>> histogram = jspn.build(jspn.Histogram(0, [0, 1, 3], [0.5, 0.25]))
    >>> np.exp(jspn.log_prob(*histogram, [[0.5], [1.0], [3.0]])).round(2).tolist()
    [0.5, 0.25, 0.0]
    """

    breaks: Sequence[float]
    densities: Sequence[float]

    def check(self) -> None:
        for name in ("breaks", "densities"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        self.require(len(self.breaks) == len(self.densities) + 1, "it needs one more break than densities")
        self.require(
            np.isfinite(self.breaks).all() and (np.diff(self.breaks) > 0).all(), "breaks must be finite and rise"
        )
        self.require(all(0 <= d < math.inf for d in self.densities), "a density is negative, infinite or NaN")
        self.require(any(self.densities), "it needs a positive density")

    def extent(self) -> tuple[float, float]:
        return (self.breaks[0] + self.breaks[-1]) / 2, (self.breaks[-1] - self.breaks[0]) / 2

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        with np.errstate(divide="ignore"):
            log_mass = np.log(self.densities) + np.log(np.diff(self.breaks))
        return {"log_mass": log_mass}, {"breaks": np.subtract(self.breaks, column.offset)}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        breaks = np.unique(p["breaks"])
        return cls(
            variable, (breaks + column.offset).tolist(), np.exp(p["log_mass"][: len(breaks) - 1]) / np.diff(breaks)
        )

    @classmethod
    def arguments(cls, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        widths = np.diff(fixed["breaks"])
        return {"densities": xp.exp(p["log_mass"]) / np.where(widths > 0, widths, 1)}

    @classmethod
    def from_arguments(cls, arguments: Arrays, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        log: Any = np.log if xp is np else safe_log
        return {"log_mass": log(arguments["densities"] * np.diff(fixed["breaks"]))}

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        scale, bins = column.scale or 1, min(math.ceil(2 * len(values) ** (1 / 3)), 64)
        inner = np.linspace(values.min() - scale / 100, values.max() + scale / 100, bins + 1)
        breaks = np.concatenate([[inner[0] - 8 * scale], inner, [inner[-1] + 8 * scale]])  # room for new values
        mass = np.histogram(values, breaks, weights=weights)[0] + 0.5
        return cls(variable, breaks.tolist(), mass / mass.sum() / np.diff(breaks))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        inside = _in_bin(p, x)
        return jnp.where(inside.any(), jnp.where(inside, log_heights(p), 0).sum(), -jnp.inf)

    @classmethod
    def log_mass(cls, p: Arrays) -> Array:
        return safe_logsumexp(p["log_mass"])

    @classmethod
    def normalize(cls, p: Arrays) -> Arrays:
        return {"log_mass": jax.nn.log_softmax(p["log_mass"])}

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"share": _in_bin(p, x).astype(x.dtype)}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"share": jax.nn.softmax(p["log_mass"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        counts = jnp.where(jnp.diff(p["breaks"]) > 0, means["share"] * weight + smoothing, 0)
        return {"log_mass": safe_log(counts / counts.sum())}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        bin_key, place_key = jax.random.split(key)
        index = jax.random.choice(bin_key, len(p["log_mass"]), p=jax.nn.softmax(p["log_mass"]))
        low, high = p["breaks"][index], p["breaks"][index + 1]
        return jnp.minimum(jax.random.uniform(place_key, (), low.dtype, low, high), jnp.nextafter(high, low))

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return _centres(p)[log_heights(p).argmax()]

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        share = jax.nn.softmax(p["log_mass"])
        mean = (share * _centres(p)).sum()
        return mean, (share * ((_centres(p) - mean) ** 2 + jnp.diff(p["breaks"]) ** 2 / 12)).sum()

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        share, covered = jax.nn.softmax(p["log_mass"]), jnp.clip((x - p["breaks"][:-1]) / _widths(p), 0, 1)
        return safe_log((share * covered).sum()), safe_log((share * (1 - covered)).sum())

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        log_share = jax.nn.log_softmax(p["log_mass"])
        return times(jnp.exp(log_share), jnp.log(_widths(p)) - log_share).sum()

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        ours, theirs = jax.nn.log_softmax(p["log_mass"]), jax.nn.log_softmax(q["log_mass"])
        return times(jnp.exp(ours), ours - theirs).sum()


def _in_bin(p: Arrays, x: Array) -> Array:
    return (p["breaks"][:-1] <= x) & (x < p["breaks"][1:])


def _widths(p: Arrays) -> Array:
    """1 for the empty bins that pad a short histogram."""
    widths = jnp.diff(p["breaks"])
    return jnp.where(widths > 0, widths, 1)


def log_heights(p: Arrays) -> Array:
    return p["log_mass"] - jnp.log(_widths(p))


def _centres(p: Arrays) -> Array:
    return p["breaks"][:-1] + jnp.diff(p["breaks"]) / 2
