"""Turns a region graph into nodes, a vector of units at a time."""

from dataclasses import dataclass, field

import numpy as np

from jspn.graph.recursion import Recursive, evaluate
from jspn.model.builder import Builder
from jspn.structure.region_graph.leaves import Leaves
from jspn.structure.region_graph.regions import Region

ALIKE = 0.7  # the share of a first sum that goes to the units of its own number; without it, EM starts very slowly


@dataclass
class Layers:
    builder: Builder
    leaves: Leaves
    num_units: int
    is_tucker: bool
    rng: np.random.Generator
    _units: dict[Region, np.ndarray] = field(default_factory=dict)

    def root(self, region: Region) -> int:
        partitions = [evaluate(self._products(parts), self._units_of) for parts in region.partitions]
        cases = np.concatenate(partitions or [evaluate(self._units_of(region), self._units_of)])
        return self.builder.sum(cases.tolist(), np.full(len(cases), -np.log(len(cases))))

    # These three yield a region to get its units, so that the graph may have any depth.

    def _units_of(self, region: Region) -> Recursive[Region, np.ndarray]:
        if region in self._units:
            return self._units[region]
        if region.variables:
            units = self._side_by_side(self.leaves(region.variables))
        else:
            choices = []
            for parts in region.partitions:
                choices.append((yield from self._of_partition(parts)))
            units = self._mixed(choices)
        return self._units.setdefault(region, units)

    def _of_partition(self, parts: tuple[Region, ...]) -> Recursive[Region, np.ndarray]:
        products = yield from self._products(parts)
        return self._summed(products) if self.is_tucker else products

    def _products(self, parts: tuple[Region, ...]) -> Recursive[Region, np.ndarray]:
        """CP multiplies unit by unit, after a dense block on each part. Tucker takes all pairs from two halves."""
        factors = []
        if not self.is_tucker:
            for part in parts:
                factors.append(self._summed((yield part)))
            return self._side_by_side(factors)
        for half in parts[: len(parts) // 2], parts[len(parts) // 2 :]:
            factors.append((yield half[0]) if len(half) == 1 else (yield from self._of_partition(half)))
        return self.builder.products(np.stack(np.meshgrid(*factors, indexing="ij"), axis=-1)).ravel()

    def _side_by_side(self, factors: list[np.ndarray]) -> np.ndarray:
        return factors[0] if len(factors) == 1 else self.builder.products(np.stack(factors, axis=1))

    def _summed(self, children: np.ndarray) -> np.ndarray:
        """A dense block over units, or over pairs of them."""
        weights = self.rng.exponential(size=(self.num_units, len(children))) + 0.01
        weights *= (1 - ALIKE) / weights.sum(1, keepdims=True)
        weights[range(self.num_units), np.linspace(0, len(children) - 1, self.num_units).round().astype(int)] += ALIKE
        return self.builder.sums(children, np.log(weights))

    def _mixed(self, choices: list[np.ndarray]) -> np.ndarray:
        if len(choices) == 1:
            return choices[0]
        return self.builder.sums(np.stack(choices, axis=1), np.full((1, 1), -np.log(len(choices))))
