"""Blocks of J sums over the same K children, as matrix products; and the same in log space, where those underflow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jspn.derivatives import finite, quotient, safe_log, safe_logsumexp
from jspn.engine.indexing import contract, sum_rows
from jspn.engine.randomness import drawn_by
from jspn.engine.xla.log_values import LogValues, scale_near

Saved: TypeAlias = Any  # arrays that a kind of layer keeps from `forward` for its own `backward`
# Stands for log 0 in a product with zeros and ones, where 0 · ∞ would be NaN.
LOG_ZERO = -1e30
MAX_TINY_BLOCK = 16  # edges; their counts do not repay a matrix product


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """The arrays have the blocks first, or an axis of length 1 if all blocks are tied."""

    log_weights: Array  # (blocks, J, K)
    weights: Array  # over the largest of their sum
    transposed: Array
    largest: Array  # (blocks, J, 1): its logarithm
    has_tiny: Array  # (blocks, J, 1): whether a weight, though not 0, may be too small to count

    @classmethod
    def of(cls, log_weights: Array, *others: int) -> Self:
        largest = finite(lax.stop_gradient(log_weights).max(-1, keepdims=True))
        relative = log_weights - largest
        weights = jnp.exp(relative)
        return cls(
            log_weights, weights, weights.swapaxes(-1, -2), largest, is_tiny(relative).any(-1, keepdims=True), *others
        )

    def children(self, terms: LogValues) -> LogValues:
        """The log-values of the children of each block, as (blocks, K, rows)."""
        return terms.map(lambda part: part.reshape(-1, self.weights.shape[-1], part.shape[-1]))

    def term_flows(self, child_flows: Array) -> Array:
        """The transpose of `children`."""
        return _by_slot(child_flows)

    def relative(self, terms: LogValues) -> tuple[Array, Array]:
        """The scale of each block, and its children on that scale."""
        return relative_to_largest(self.children(terms))

    def scaled(self, terms: LogValues) -> tuple[Array, Saved]:
        """The scale of each block, and its terms as probabilities on that scale."""
        scale, relative = self.relative(terms)
        return scale, jnp.exp(relative)

    def scaled_children(self, scaled_terms: Saved) -> Array:
        return scaled_terms

    def forward(self, terms: LogValues) -> tuple[LogValues, tuple[Saved, Array]]:
        """The sums, and what `backward` needs."""
        scale, scaled = self.scaled(terms)
        total = self._times(self.weights, self.scaled_children(scaled))
        values = LogValues(jnp.broadcast_to(scale, total.shape), self.largest + safe_log(total))
        return values.map(_by_slot), (scaled, total)

    def backward(self, saved: tuple[Saved, Array], flow: Array) -> tuple[Array, Array]:
        """The flows of the terms, and the expected counts of the weights."""
        children, ratio = self.scaled_children(saved[0]), quotient(flow.reshape(saved[1].shape), saved[1])
        child_flows = children * self._times(self.transposed, ratio)
        kept = "b" * (len(self.weights) == len(ratio))  # the counts of tied blocks are added up
        if self.weights[0].size <= MAX_TINY_BLOCK:
            of_edges = sum_rows(ratio[:, :, None] * children[:, None]).sum(() if kept else 0)
        elif ratio.shape[1] < children.shape[1]:  # the second factor is transposed, so it should be the smaller
            of_edges = contract(f"bkt,bjt->{kept}kj", children, ratio).swapaxes(-1, -2)
        else:
            of_edges = contract(f"bjt,bkt->{kept}jk", ratio, children)
        return self.term_flows(child_flows), self.weights * of_edges.reshape(self.weights.shape)

    @property
    def may_underflow(self) -> Array:
        """It cannot if every sum has some weight on every child, and so on the largest."""
        return self.weights.min() < _safe_total(self.weights.dtype) ** 0.6

    def underflowed(self, terms: LogValues, rest: Array) -> Array:
        """Whether `forward` lost digits, given the ``rest`` of its values. `InLogSpace` must then take over."""
        has_tiny = self.has_tiny | is_tiny(self.relative(terms)[1]).any(1, keepdims=True)
        log_total = rest.reshape(has_tiny.shape) - self.largest
        return (has_tiny & (log_total < math.log(_safe_total(log_total.dtype)))).any()

    def maximum(self, terms: LogValues) -> LogValues:
        return self.sum_by_sum(jnp.max, terms)

    def choose(self, terms: LogValues, flow: Array, variates: Array | None) -> Array:
        """Passes the flow to the largest or a drawn child. An induced tree has at most one sum of a block."""
        children = self.children(terms)
        flow = flow.reshape(len(children.rest), -1, flow.shape[-1])
        log_weights = self._times(jnp.maximum(self.log_weights, LOG_ZERO).swapaxes(1, 2), flow)
        _, scores = relative_to_largest(LogValues(children.scale, children.rest + log_weights))
        if variates is None:
            chosen = scores.argmax(1)
        else:
            chosen = drawn_by((flow * variates.reshape(flow.shape)).sum(1), jnp.exp(scores))
        is_chosen = lax.broadcasted_iota(chosen.dtype, scores.shape, 1) == chosen[:, None]
        return self.term_flows(jnp.where(is_chosen, flow.sum(1, keepdims=True), 0))

    def sum_by_sum(self, function: Callable[[Array, int], Array], terms: LogValues) -> LogValues:
        """Reduces the edges of one sum of each block at a time, so that not all edges are in memory at once."""
        children = self.children(terms)

        def of_sum(log_weights: Array) -> LogValues:
            return LogValues(children.scale, children.rest + log_weights[..., None]).reduce(function, 1)

        values = lax.map(jax.checkpoint(of_sum, prevent_cse=False), self.log_weights.swapaxes(0, 1))
        return values.map(lambda part: _by_slot(part.swapaxes(0, 1)))

    @staticmethod
    def _times(matrices: Array, vectors: Array) -> Array:
        if len(matrices) < len(vectors):
            return contract("jk,bkt->bjt", matrices[0], vectors)
        return contract("bjk,bkt->bjt", matrices, vectors)


class InLogSpace(NamedTuple):
    """Dense blocks with an exponential for every edge. That is slow, but nothing underflows."""

    dense: Dense

    @property
    def log_weights(self) -> Array:
        return self.dense.log_weights

    def forward(self, terms: LogValues) -> tuple[LogValues, tuple[LogValues, LogValues]]:
        values = self.dense.sum_by_sum(safe_logsumexp, terms)
        return values, (terms, values)

    def backward(self, saved: tuple[LogValues, LogValues], flow: Array) -> tuple[Array, Array]:
        children, log_weights = self.dense.children(saved[0]), self.dense.log_weights

        def add_sum(child_flows: Array, own: tuple[Array, tuple[LogValues, Array]]) -> tuple[Array, Array]:
            log_weights, (value, flow) = own
            edges = LogValues(children.scale, children.rest + log_weights[..., None]).relative_to(value.scale)
            edge_flows = flow * jnp.exp(edges - finite(value.rest))
            return child_flows + edge_flows, sum_rows(edge_flows)

        def sums_first(array: Array) -> Array:
            return array.reshape(len(children.rest), -1, 1, array.shape[-1]).swapaxes(0, 1)

        of_sums = log_weights.swapaxes(0, 1), jax.tree.map(sums_first, (saved[1], flow))
        child_flows, counts = lax.scan(add_sum, jnp.zeros_like(children.rest), of_sums)
        counts = counts if len(log_weights) == len(child_flows) else counts.sum(1, keepdims=True)
        return self.dense.term_flows(child_flows), counts.swapaxes(0, 1)

    def maximum(self, terms: LogValues) -> LogValues:
        return self.dense.maximum(terms)

    def choose(self, terms: LogValues, flow: Array, variates: Array | None) -> Array:
        return self.dense.choose(terms, flow, variates)


def _safe_total(dtype: DTypeLike) -> float:
    """A total above this is far above all that underflowed in it."""
    return float(float(jnp.finfo(dtype).tiny) ** 0.6)


def is_tiny(log_values: Array) -> Array:
    """A product of two factors that are not tiny is safe, so a total of such products is either safe or truly 0."""
    return (log_values > -jnp.inf) & (log_values < math.log(_safe_total(log_values.dtype)) / 2)


def _by_slot(blocks: Array) -> Array:
    return blocks.reshape(-1, blocks.shape[-1])


def relative_to_largest(children: LogValues) -> tuple[Array, Array]:
    scale = scale_near(lax.stop_gradient(children.total).max(1, keepdims=True))
    return scale, children.relative_to(scale)
