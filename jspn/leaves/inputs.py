"""A leaf whose log-value is its cell. Soft evidence enters a circuit through such leaves."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jspn.leaves.base import Arrays, Family

LOG_ZERO = -1e30  # stands for −∞, since cells are finite


@dataclass(frozen=True, eq=False)
class Input(Family):
    """It has no parameters, and is always observed: its other answers are never used."""

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return jnp.where(x < LOG_ZERO / 2, -jnp.inf, x)

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return p["zero"]

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return p["zero"]

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        return p["zero"], p["zero"]

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        return p["zero"], p["zero"] - jnp.inf
