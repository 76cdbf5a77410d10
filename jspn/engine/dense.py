"""Sums that share their terms, as matrix products. A block has J sums over K terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.derivatives import quotient, safe_log, safe_logsumexp
from jspn.engine.chances import Noise
from jspn.engine.indexing import IMPOSSIBLE, Index, add_counts, contract, max_at, only_if, take_weights

T = TypeVar("T")


class Matrix(NamedTuple):
    log: Array  # (blocks, J, K)
    scaled: Array  # exp(log − shift), at most 1
    transposed: Array  # of scaled: XLA multiplies faster if it need not transpose
    shift: Array  # (blocks, J, 1)
    has_faint: Array  # (): without a faint weight, no total can be faint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSums:
    """Shifts the terms by their maximum, exponentiates, and multiplies by the weights.

    That underflows where a sum has next to no weight on the largest terms. Those entries are
    *faint*. A loop over the terms computes them again in log space, and runs only if there are any.
    """

    weight: Index  # (blocks, J, K): positions in log_weights

    @property
    def num_sums(self) -> int:
        return self.weight.shape[-3] * self.weight.shape[-2]

    @property
    def num_terms(self) -> int:
        return self.weight.shape[-3] * self.weight.shape[-1]

    def children(self, terms: Array) -> Array:
        """The log-value of each block's children: (blocks, K, rows)."""
        return terms.reshape(-1, self.weight.shape[-1], terms.shape[-1])

    def _of_terms(self, flows: Array) -> Array:
        """The transpose of `children`."""
        return flows.reshape(-1, flows.shape[-1])

    def matrix(self, log_weights: Array) -> Array:
        return take_weights(log_weights, self.weight)

    def add_counts(self, counts: Array, matrix: Array) -> Array:
        return add_counts(counts, self.weight, matrix)

    @staticmethod
    def prepare(matrix: Array) -> Matrix:
        shift = jnp.maximum(lax.stop_gradient(matrix).max(-1, keepdims=True), IMPOSSIBLE)
        scaled = jnp.exp(matrix - shift)
        return Matrix(matrix, scaled, scaled.swapaxes(-1, -2), shift, _is_faint(scaled).any((-3, -2, -1)))

    def largest(self, matrix: Matrix, terms: Array) -> Array:
        return self._fold(jnp.maximum, matrix, terms).reshape(self.num_sums, -1)

    def up(self, matrix: Matrix, terms: Array) -> tuple[Array, None, tuple[Array, ...]]:
        """The values, and what to keep beside the board. The terms stay on it."""
        top = self._top(lax.stop_gradient(terms))
        total = _multiply(matrix.scaled, self._scaled(terms, top))
        total = jnp.where(top == -jnp.inf, 1, total)

        def mend(value: Array) -> Array:
            return jnp.where(_is_faint(total), self._in_log_space(matrix, terms), value)

        value = _if_faint(matrix, total, mend, top + matrix.shift + safe_log(total))
        return value.reshape(self.num_sums, -1), None, (top, total)

    def down(self, matrix: Matrix, terms: Array, saved: tuple[Array, ...], flow: Array) -> tuple[Array, Array]:
        top, total = saved
        shares, flow = self._scaled(terms, top), flow.reshape(total.shape)
        ratio = quotient(flow, jnp.where(_is_faint(total), 0, total))
        term_flow = self._of_terms(shares * _multiply(matrix.transposed, ratio))
        counts = _edge_flows(matrix, ratio, shares)

        def add_faint(sums: tuple[Array, Array]) -> tuple[Array, Array]:
            value = jnp.maximum(self._in_log_space(matrix, terms), jnp.finfo(flow.dtype).min)

            def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                edge_flow = jnp.where(_is_faint(total), flow * jnp.exp(self._edges(matrix, terms, k) - value), 0)
                return sums[0].at[:, k].add(edge_flow.sum(1)), sums[1].at[:, :, k].add(edge_flow.sum(2))

            child_flow, counts = lax.fori_loop(
                0, self.weight.shape[-1], add, (jnp.zeros_like(self.children(terms)), sums[1])
            )
            return sums[0] + self._of_terms(child_flow), counts

        return _if_faint(matrix, total, add_faint, (term_flow, counts))

    def choose(self, matrix: Matrix, terms: Array, flow: Array, noise: Noise) -> Array:
        """Passes the flow to the best child. An induced tree has at most one sum of a block."""
        blocks, j, k = self.weight.shape
        flow = flow.reshape(blocks, j, -1)
        scores = self.children(terms)
        scores = noise(scores.reshape(blocks * k, -1)).reshape(scores.shape)
        scores += _multiply(jnp.maximum(matrix.log, IMPOSSIBLE).swapaxes(1, 2), flow)
        chosen = jnp.arange(k)[None, :, None] == scores.argmax(1, keepdims=True)
        return self._of_terms(jnp.where(chosen, flow.sum(1, keepdims=True), 0))

    def _edges(self, matrix: Matrix, terms: Array, k: Array) -> Array:
        """Weight times term for the k-th edge of every sum: (blocks, J, rows)."""
        return lax.dynamic_index_in_dim(matrix.log, k, 2) + self._child(terms, k)

    def _child(self, terms: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(self.children(terms), k, 1)

    def _scaled(self, terms: Array, top: Array) -> Array:
        """The children's values over the largest."""
        return scaled_by(self.children(terms), top)

    def _top(self, terms: Array) -> Array:
        """The largest term of each block: (blocks, 1, rows)."""
        blocks, _, k = self.weight.shape
        if k > 8:
            return terms.reshape(blocks, k, -1).max(1, keepdims=True)
        # A short reduction is slower than a scatter, and unrolling it makes XLA copy the board.
        top = jnp.full_like(terms, -jnp.inf, shape=(blocks, terms.shape[1]))
        return max_at(top, np.arange(blocks * k) // k, terms)[:, None]

    def _fold(self, combine: Callable[[Array, Array], Array], matrix: Matrix, terms: Array) -> Array:
        """Combines the edges of every sum, one at a time."""
        first, count = self._edges(matrix, terms, jnp.zeros((), int)), self.weight.shape[-1]
        return lax.fori_loop(1, count, lambda k, sofar: combine(sofar, self._edges(matrix, terms, k)), first)

    def _in_log_space(self, matrix: Matrix, terms: Array) -> Array:
        return self._fold(lambda left, right: safe_logsumexp(jnp.stack([left, right])), matrix, terms)


def _if_faint(matrix: Matrix, total: Array, mend: Callable[[T], T], result: T) -> T:
    """Reverse mode would keep room for the loop's values even where it does not run, so it recomputes them."""

    def check(result: T) -> T:
        return only_if(_is_faint(total).any(), jax.checkpoint(mend, prevent_cse=False), result)

    return only_if(matrix.has_faint, check, result)


def scaled_by(values: Array, top: Array) -> Array:
    return jnp.exp(values - jnp.maximum(top, jnp.finfo(top.dtype).min))


def _is_faint(total: Array) -> Array:
    """Above this bound, what underflowed is far below the rounding of the total."""
    return total < float(jnp.finfo(total.dtype).tiny) ** 0.6


def _edge_flows(matrix: Matrix, ratio: Array, shares: Array) -> Array:
    """Summed over rows. XLA transposes the second factor of a product, so that should be the smaller."""
    if ratio.shape[1] < shares.shape[1]:
        return (matrix.transposed * contract("bkt,bjt->bkj", shares, ratio)).swapaxes(1, 2)
    return matrix.scaled * contract("bjt,bkt->bjk", ratio, shares)


def _multiply(matrix: Array, vectors: Array) -> Array:
    """A batched matrix product. Tiny matrices are faster as sums of broadcast products."""
    if vectors.shape[1] > 4:
        return contract("bjk,bkt->bjt", matrix, vectors)
    parts = [matrix[:, :, i, None] * vectors[:, None, i] for i in range(vectors.shape[1])]
    return sum(parts[1:], parts[0])
