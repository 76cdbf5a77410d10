"""Sums that each have terms of their own. Terms are (terms, rows), and values (sums, rows)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.derivatives import safe_log
from jspn.engine.chances import Noise
from jspn.engine.indexing import Index, add_at, max_at, take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSums:
    """The weight of an edge is part of its term, so these sums have no matrix."""

    node: Index  # (terms,): the sum that each term belongs to
    num_sums: int = field(metadata={"static": True})

    @property
    def num_terms(self) -> int:
        return self.node.shape[-1]

    def matrix(self, log_weights: Array) -> None:
        return None

    def add_counts(self, counts: Array, matrix: None) -> Array:
        return counts

    def largest(self, matrix: None, terms: Array) -> Array:
        return max_at(jnp.full_like(terms, -jnp.inf, shape=(self.num_sums, terms.shape[1])), self.node, terms)

    def _shift(self, terms: Array) -> Array:
        """The largest term, but finite. XLA's maximum of integers is much faster than that of floats."""
        integer, bits = jnp.dtype(f"int{8 * terms.itemsize}"), 8 * terms.itemsize - 1

        def in_order(pattern: Any) -> Any:  # of the floats that have these bits; it is its own inverse
            return pattern ^ ((pattern >> bits) & jnp.iinfo(integer).max)

        keys = in_order(lax.bitcast_convert_type(lax.stop_gradient(terms), integer))
        lowest = in_order(np.array(jnp.finfo(terms.dtype).min, terms.dtype).view(integer))
        top = max_at(jnp.full_like(keys, lowest, shape=(self.num_sums, terms.shape[1])), self.node, keys)
        return lax.bitcast_convert_type(in_order(top), terms.dtype)

    def up(self, matrix: None, terms: Array) -> tuple[Array, Array, None]:
        """The values, and each term's share of its sum to leave on the board."""
        top = self._shift(terms)
        scaled = jnp.exp(terms - take(top, self.node))
        total = add_at(jnp.zeros_like(top), self.node, scaled)  # at least 1, or 0 if impossible
        return top + safe_log(total), scaled / take(jnp.where(total == 0, 1, total), self.node), None

    def down(self, matrix: None, shares: Array, saved: None, flow: Array) -> tuple[Array, None]:
        return shares * take(flow, self.node), None

    def choose(self, matrix: None, terms: Array, flow: Array, noise: Noise) -> Array:
        """Passes each sum's flow to the first of its terms with the highest score."""
        scores = noise(terms)
        priority = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)[:, None]
        priority = jnp.where(scores == take(self.largest(None, scores), self.node), priority, 0)
        return jnp.where(priority == take(self.largest(None, priority), self.node), take(flow, self.node), 0)
