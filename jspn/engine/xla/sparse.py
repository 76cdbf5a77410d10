"""Sums that each have terms of their own. Terms are (terms, rows), and values and flows (sums, rows)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import safe_log
from jspn.engine.randomness import ranks_by_chance
from jspn.engine.xla.log_values import LogValues, scale_near
from jspn.model.segments import Stretch


class Sparse(NamedTuple):
    segments: Stretch  # the terms of each sum

    @property
    def log_weights(self) -> None:
        """Sparse sums have no matrix, since their weights are factors of the terms."""

    def relative(self, terms: LogValues) -> tuple[Array, Array]:
        """The scale of each sum, and its terms on that scale."""
        scale = scale_near(self._largest(lax.stop_gradient(terms.total)))
        return scale, terms.relative_to(self.segments.spread(scale))

    def forward(self, terms: LogValues) -> tuple[LogValues, Array]:
        """The sums, and each term's responsibility for its sum. Nothing underflows that matters."""
        scale, relative = self.relative(terms)
        total = self.segments.sum(scaled := jnp.exp(relative))
        return LogValues(scale, safe_log(total)), scaled / self.segments.spread(jnp.where(total == 0, 1, total))

    def backward(self, responsibilities: Array, flow: Array) -> tuple[Array, None]:
        """The flow of each term. That is also the count of its weights."""
        return responsibilities * self.segments.spread(flow), None

    def maximum(self, terms: LogValues) -> LogValues:
        scale, relative = self.relative(terms)
        return LogValues(scale, self.segments.max(relative))

    def choose(self, terms: LogValues, flow: Array, variates: Array | None) -> Array:
        """Passes each sum's flow to the first of its largest terms, or to the one that its variate draws."""
        segments, scores = self.segments, self.relative(terms)[1]
        position = jnp.arange(len(scores), dtype=jnp.int32)[:, None]
        if variates is None:
            rank = jnp.where(scores == segments.spread(segments.max(scores)), len(scores) - position, 0)
        else:
            shares = jnp.exp(scores)
            bound = segments.spread(variates * segments.sum(shares))
            rank = ranks_by_chance(shares, segments.running_sum(shares), bound, position, len(scores))
        return jnp.where((rank == segments.spread(segments.max(rank))) & (rank > 0), segments.spread(flow), 0)

    def _largest(self, values: Array) -> Array:
        """XLA's scattered maximum is three times as fast on integers, so these have the order of the floats."""
        integer = jnp.dtype(f"int{8 * values.itemsize}")

        def in_order(bits: Array) -> Array:  # its own inverse
            return bits ^ ((bits >> (8 * values.itemsize - 1)) & jnp.iinfo(integer).max)

        largest = self.segments.max(in_order(lax.bitcast_convert_type(values, integer)))
        return lax.bitcast_convert_type(in_order(largest), values.dtype)
