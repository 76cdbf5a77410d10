"""The leaf that marks one state of a hidden variable, in an augmented circuit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jspn.leaves.base import Arrays, Family


@dataclass(frozen=True, eq=False)
class HiddenState(Family):
    """An indicator of its fixed number ``state``. As a family, these leaves have an input layer to themselves."""

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        return jnp.where(x == p["state"], 0, -jnp.inf)
