"""Log-values in two parts, which keep their digits however large they are.

A float32 of −10⁵ has two digits left after the point, and posteriors are made of those. So a log-value is a
*scale*, which is a round number and adds exactly, plus a small *rest*. Only the rest has a derivative, or is −∞.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.planner.program import Program

SCALE_STEP = 16  # scales then add exactly up to 2²⁸ in float32


class LogValues(NamedTuple):
    scale: Array
    rest: Array

    @classmethod
    def of(cls, values: Array) -> "LogValues":
        """Log-values with the scale 0, which suits those that are small or have no more digits to lose."""
        return cls(jnp.zeros_like(values), values)

    @classmethod
    def split(cls, values: Array, step: int = SCALE_STEP) -> "LogValues":
        scale = scale_near(values, step)
        return cls(scale, values - scale)

    @property
    def total(self) -> Array:
        return self.scale + self.rest

    def relative_to(self, scale: Array) -> Array:
        """Less a scale near the largest of them. Where scales are too large to be exact, the rest is given up."""
        is_exact = abs(scale) < 2 * SCALE_STEP / jnp.finfo(scale.dtype).eps
        return jnp.where(is_exact, (self.scale - scale) + self.rest, self.total - scale)

    def map(self, function: Callable[..., Array], *others: "LogValues") -> "LogValues":
        """Applies to both parts a function that selects, arranges or adds."""
        return LogValues(*(function(*parts) for parts in zip(self, *others, strict=True)))

    def where(self, mask: Array, otherwise: "LogValues") -> "LogValues":
        return self.map(lambda own, other: jnp.where(mask, own, other), otherwise)

    def reduce(self, function: Callable[[Array, int], Array], axis: int) -> "LogValues":
        """A maximum or a log-sum-exp over one axis."""
        scale = scale_near(lax.stop_gradient(self.total).max(axis, keepdims=True))
        return LogValues(scale.squeeze(axis), function(self.relative_to(scale), axis))


def group_sums(program: Program, add: Callable[[Array], Array], values: Array) -> LogValues:
    """``add(values)``, the sums of some leaves. In a large group, their round parts are added apart, and so exactly."""
    if not program.has_large_groups:
        return LogValues.of(add(values))
    rounded = scale_near(values, 1 / SCALE_STEP)
    total = LogValues.split(add(rounded))
    return LogValues(total.scale, total.rest + add(values - rounded))


def scale_near(values: Array, step: float = SCALE_STEP) -> Array:
    values = lax.stop_gradient(values)
    return jnp.where(jnp.isfinite(values), lax.round(values / step, lax.RoundingMethod.TO_NEAREST_EVEN) * step, 0)
