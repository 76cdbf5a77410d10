"""Dense blocks over all products of one node from each of two sets."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.xla.dense import Dense, relative_to_largest
from jspn.engine.xla.log_values import LogValues
from jspn.planner.program import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tucker(Dense):
    """The products are no terms, and need no exponentials of their own."""

    num_left: int = field(metadata=STATIC)

    def children(self, terms: LogValues) -> LogValues:
        left, right = self._sides(terms)
        return left.map(lambda left, right: _joined(left[:, :, None] + right[:, None]), right)

    def term_flows(self, child_flows: Array) -> Array:
        flows = child_flows.reshape(len(child_flows), self.num_left, -1, child_flows.shape[-1])
        return jnp.concatenate([flows.sum(2), flows.sum(1)], axis=1).reshape(-1, flows.shape[-1])

    def scaled(self, terms: LogValues) -> tuple[Array, tuple[Array, Array]]:
        (left_scale, left), (right_scale, right) = map(relative_to_largest, self._sides(terms))
        return left_scale + right_scale, (jnp.exp(left), jnp.exp(right))

    def scaled_children(self, scaled_terms: tuple[Array, Array]) -> Array:
        left, right = scaled_terms
        return _joined(left[:, :, None] * right[:, None])

    def _sides(self, terms: LogValues) -> tuple[LogValues, LogValues]:
        count = self.num_left + self.weights.shape[-1] // self.num_left
        terms = terms.map(lambda part: part.reshape(-1, count, part.shape[-1]))
        return terms.map(lambda part: part[:, : self.num_left]), terms.map(lambda part: part[:, self.num_left :])


def _joined(pairs: Array) -> Array:
    return pairs.reshape(len(pairs), -1, pairs.shape[-1])
