"""Turns a region graph into nodes, a vector of units at a time."""

from dataclasses import dataclass, field

import numpy as np

from jspn.model.draft import Draft
from jspn.structure.region_graph.leaves import Leaves
from jspn.structure.region_graph.regions import Region

ALIKE = 0.7  # the share of a first sum that goes to the units of its own number; without it, EM starts very slowly


@dataclass
class Layers:
    draft: Draft
    leaves: Leaves
    num_units: int
    is_tucker: bool
    rng: np.random.Generator
    _units: dict[Region, np.ndarray] = field(default_factory=dict)

    def root(self, region: Region) -> int:
        cases = np.concatenate([self._products(parts) for parts in region.partitions] or [self.units(region)])
        return self.draft.sum(cases.tolist(), np.full(len(cases), -np.log(len(cases))))

    def units(self, region: Region) -> np.ndarray:
        """This recurses once for each level of the graph."""
        if region not in self._units:
            if region.variables:
                self._units[region] = self._side_by_side(list(map(self.leaves, region.variables)))
            else:
                self._units[region] = self._mixed([self._of_partition(parts) for parts in region.partitions])
        return self._units[region]

    def _of_partition(self, parts: tuple[Region, ...]) -> np.ndarray:
        return self._summed(self._products(parts)) if self.is_tucker else self._products(parts)

    def _products(self, parts: tuple[Region, ...]) -> np.ndarray:
        """CP multiplies unit by unit, after a dense block on each part. Tucker takes all pairs from two halves."""
        if not self.is_tucker:
            return self._side_by_side([self._summed(self.units(part)) for part in parts])
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        left, right = (self.units(half[0]) if len(half) == 1 else self._of_partition(half) for half in halves)
        return self.draft.products(np.stack(np.meshgrid(left, right, indexing="ij"), axis=-1)).ravel()

    def _side_by_side(self, factors: list[np.ndarray]) -> np.ndarray:
        return factors[0] if len(factors) == 1 else self.draft.products(np.stack(factors, axis=1))

    def _summed(self, children: np.ndarray) -> np.ndarray:
        """A dense block over units, or over pairs of them."""
        weights = self.rng.exponential(size=(self.num_units, len(children))) + 0.01
        weights *= (1 - ALIKE) / weights.sum(1, keepdims=True)
        weights[range(self.num_units), np.linspace(0, len(children) - 1, self.num_units).round().astype(int)] += ALIKE
        return self.draft.sums(children, np.log(weights))

    def _mixed(self, choices: list[np.ndarray]) -> np.ndarray:
        if len(choices) == 1:
            return choices[0]
        return self.draft.sums(np.stack(choices, axis=1), np.full((1, 1), -np.log(len(choices))))
