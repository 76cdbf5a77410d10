"""Dense blocks that are all tied to one matrix, as the transitions of an HMM are."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jspn.engine.chances import Noise, no_noise
from jspn.engine.dense import DenseSums, Matrix


@jax.tree_util.register_static
@dataclass(frozen=True)
class SharedSums:
    """The blocks of a step lie side by side, as further rows of one block. The plan keeps its weights for all steps."""

    blocks: int
    sums: int  # of one block, as are the terms
    terms: int

    @property
    def num_sums(self) -> int:
        return self.blocks * self.sums

    @property
    def num_terms(self) -> int:
        return self.blocks * self.terms

    def largest(self, matrix: Matrix, terms: Array) -> Array:
        return self._stacked(self._one.largest(matrix, self._side_by_side(terms)))

    def up(self, matrix: Matrix, terms: Array) -> tuple[Array, None, Any]:
        values, _, saved = self._one.up(matrix, self._side_by_side(terms))
        return self._stacked(values), None, saved

    def down(self, matrix: Matrix, terms: Array, saved: Any, flow: Array) -> tuple[Array, Array]:
        term_flow, counts = self._one.down(matrix, self._side_by_side(terms), saved, self._side_by_side(flow))
        return self._stacked(term_flow), counts

    def choose(self, matrix: Matrix, terms: Array, flow: Array, noise: Noise) -> Array:
        scores = self._side_by_side(noise(terms))
        return self._stacked(self._one.choose(matrix, scores, self._side_by_side(flow), no_noise))

    @property
    def _one(self) -> DenseSums:
        """A pass reads only the shape of the positions."""
        return DenseSums(jax.ShapeDtypeStruct((1, self.sums, self.terms), "int32"))

    def _side_by_side(self, lines: Array) -> Array:
        return lines.reshape(self.blocks, -1, lines.shape[1]).swapaxes(0, 1).reshape(len(lines) // self.blocks, -1)

    def _stacked(self, lines: Array) -> Array:
        return lines.reshape(len(lines), self.blocks, -1).swapaxes(0, 1).reshape(len(lines) * self.blocks, -1)
