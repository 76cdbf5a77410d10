"""Sums that each have terms of their own. Terms are (terms, rows), and values (sums, rows)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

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

    def largest(self, matrix: None, terms: Array, floor: float = -jnp.inf) -> Array:
        return max_at(jnp.full_like(terms, floor, shape=(self.num_sums, terms.shape[1])), self.node, terms)

    def up(self, matrix: None, terms: Array) -> tuple[Array, Array, None]:
        """The values, and each term's share of its sum to leave on the board."""
        top = self.largest(None, terms, float(jnp.finfo(terms.dtype).min))
        scaled = jnp.exp(terms - take(top, self.node))
        total = add_at(jnp.zeros_like(top), self.node, scaled)  # at least 1, or 0 if impossible
        return top + jnp.log(total), scaled / jnp.maximum(take(total, self.node), 1), None

    def down(self, matrix: None, shares: Array, saved: None, flow: Array) -> tuple[Array, None]:
        return shares * take(flow, self.node), None

    def choose(self, matrix: None, scores: Array, flow: Array) -> Array:
        """Passes each sum's flow to the first of its terms with the highest score."""
        priority = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)[:, None]
        priority = jnp.where(scores == take(self.largest(None, scores), self.node), priority, 0)
        return jnp.where(priority == take(self.largest(None, priority), self.node), take(flow, self.node), 0)
