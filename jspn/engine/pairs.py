"""Dense blocks over all products of one node from each of two sets, as in a Tucker layer."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.dense import DenseSums, scaled_by


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairSums(DenseSums):
    """The terms of a block are its L left nodes, and then its R right ones. Child l·R + r is a product of two of them.

    The products have no lines, and need no exponentials of their own.
    """

    num_left: int = field(metadata={"static": True})

    @property
    def num_right(self) -> int:
        return self.weight.shape[-1] // self.num_left

    @property
    def num_terms(self) -> int:
        return self.weight.shape[-3] * (self.num_left + self.num_right)

    def children(self, terms: Array) -> Array:
        left, right = self._sides(terms)
        return (left[:, :, None] + right[:, None]).reshape(len(left), -1, terms.shape[-1])

    def _of_terms(self, flows: Array) -> Array:
        flows = flows.reshape(len(flows), self.num_left, self.num_right, -1)
        return jnp.concatenate([flows.sum(2), flows.sum(1)], axis=1).reshape(-1, flows.shape[-1])

    def _child(self, terms: Array, k: Array) -> Array:
        left, right = self._sides(terms)
        return lax.dynamic_index_in_dim(left, k // self.num_right, 1) + lax.dynamic_index_in_dim(
            right, k % self.num_right, 1
        )

    def _scaled(self, terms: Array, top: Array) -> Array:
        left, right = (scaled_by(side, lax.stop_gradient(side).max(1, keepdims=True)) for side in self._sides(terms))
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1, terms.shape[-1])

    def _top(self, terms: Array) -> Array:
        left, right = self._sides(terms)
        return left.max(1, keepdims=True) + right.max(1, keepdims=True)

    def _sides(self, terms: Array) -> tuple[Array, Array]:
        terms = terms.reshape(-1, self.num_left + self.num_right, terms.shape[-1])
        return terms[:, : self.num_left], terms[:, self.num_left :]
