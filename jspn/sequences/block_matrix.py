"""A product with the transitions that loses no state, and takes far fewer exponentials than it has terms.

The states go in blocks, and each block is scaled by its own likeliest state. Where all of a block's transitions into a
state are safe, a plain product is then right. In a triangle or a wide band, that leaves few terms for log space.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import safe_log
from jspn.sequences.belief import Belief, nearest_whole
from jspn.sequences.log_matrix import is_safe_log


class Sources(NamedTuple):
    """The transitions into each state that are not 0, as a list."""

    states: Array  # (most sources, states)
    log_weights: Array  # of the transitions from those states; −∞ for padding

    @classmethod
    def of(cls, logs: np.ndarray) -> "Sources":
        states = np.argsort(logs == -np.inf, axis=0, kind="stable")[: max(most_sources(logs), 1)]
        return cls(jnp.asarray(states), jnp.asarray(np.take_along_axis(logs, states, axis=0)))

    def following(self, belief: Belief) -> Belief:
        """The belief about the next state."""
        return belief.summed(self.states, self.log_weights)


class BlockMatrix(NamedTuple):
    """The transitions, as a sum of plain blocks and a list of the others."""

    plain: Array  # (blocks, states of a block, states): a block's column is all safe, or all 0
    others: Sources

    @classmethod
    def of(cls, logs: np.ndarray) -> "BlockMatrix | None":
        """From (from, to) of log-probabilities. It is None if the blocks would leave over half of the terms."""
        count = len(logs)
        size = math.isqrt(count)  # so that a triangle has as many blocks as other sources
        padded = np.pad(logs, ((0, -count % size), (0, 0)), mode="edge").reshape(-1, size, count)
        is_plain = is_safe_log(padded).all(1, keepdims=True)
        others = np.where(is_plain, -np.inf, padded).reshape(-1, count)[:count]
        if len(padded) + most_sources(others) > count / 2:
            return None
        return cls(jnp.asarray(np.exp(padded) * is_plain), Sources.of(others))

    def following(self, belief: Belief) -> Belief:
        """The belief about the next state."""
        num_blocks, size, count = self.plain.shape
        padding = 0, num_blocks * size - count
        whole = jnp.pad(belief.whole, padding).reshape(num_blocks, size)
        rest = jnp.pad(belief.rest, padding, constant_values=-jnp.inf).reshape(num_blocks, size)
        log_scales = nearest_whole((whole + rest).max(1, keepdims=True))
        products = jnp.einsum("bf,bft->bt", jnp.exp((whole - log_scales) + rest), self.plain, precision="highest")

        log_scales = jnp.where(products == 0, -jnp.inf, log_scales)
        top = nearest_whole(log_scales.max(0))
        of_blocks = Belief(top, safe_log((products * jnp.exp(log_scales - top[None])).sum(0)))
        return of_blocks.plus(self.others.following(belief))


def most_sources(logs: np.ndarray) -> int:
    """The most states that lead into any one."""
    return int((logs > -np.inf).sum(0).max())
