"""Code that serves both NumPy's arrays and JAX's takes its library from here."""

from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Work on concrete arrays is often done in NumPy, which has float64 and compiles nothing.
AnyArray: TypeAlias = Array | np.ndarray


def array_module(*trees: object) -> ModuleType:
    """`jax.numpy` if any array in the trees is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def is_on_cpu() -> bool:
    """Then NumPy can read an array without a transfer, which is often sooner done than to compile."""
    return jax.default_backend() == "cpu"
