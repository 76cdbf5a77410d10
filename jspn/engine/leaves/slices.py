"""Works through leaves a few at a time, so that their values stay in the cache and need no lines."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import Index, only_if

T = TypeVar("T")


class Slices(NamedTuple):
    """Padding stands for the first leaf, in a spare group that nothing reads and no flow reaches."""

    leaf: Index  # (slices, leaves in a slice)
    group: Index  # the group of each

    def fold(self, add: Callable[[T, Array, Array], T], total: T, used: Array | None = None) -> T:
        """``total = add(total, leaves, their groups)`` for each slice, or for the first ``used`` of them."""

        def step(total: T, inputs: tuple[Array, Array, Array]) -> tuple[T, None]:
            index, leaf, group = inputs
            if used is None:
                return add(total, leaf, group), None
            return only_if(index < used, lambda total: add(total, leaf, group), total), None

        inputs = jnp.arange(len(self.leaf)), self.leaf, self.group
        if len(self.leaf) == 1:
            return step(total, jax.tree.map(lambda array: array[0], inputs))[0]
        return lax.scan(step, total, inputs)[0]
