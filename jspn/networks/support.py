"""Where the nodes of each step are needed: they are not 0 whatever the evidence, and the root reads them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.graph.size import Size
from jspn.networks.elimination import Scope, Step


def aligned(array: np.ndarray, scope: Scope, cluster: Scope) -> np.ndarray:
    """An array over a scope, with the axes of a cluster that contains it."""
    array = array.transpose(sorted(range(len(scope)), key=lambda axis: cluster.index(scope[axis])))
    return np.expand_dims(array, [axis for axis, variable in enumerate(cluster) if variable not in scope])


class Support(NamedTuple):
    steps: Sequence[Step]
    masks: list[np.ndarray]  # for each step, over its cluster

    @classmethod
    def of(
        cls, steps: Sequence[Step], sizes: Sequence[int], scopes: Sequence[Scope], is_kept: Sequence[np.ndarray]
    ) -> "Support":
        """``is_kept`` marks the entries of each table that are not dropped.

        The masks are in Fortran's order, since NumPy is slow to reduce or broadcast a short axis that is contiguous.
        """
        masks: list[np.ndarray] = []
        for step in steps:
            masks.append(mask := np.ones([sizes[variable] for variable in step.cluster], bool, order="F"))
            parts = [(nodes_of(steps[each], masks[each]), steps[each].scope) for each in step.inputs]
            for part, scope in parts + [(is_kept[table], scopes[table]) for table in step.tables]:
                if not part.all():
                    mask &= aligned(part, scope, step.cluster)
        for step, mask in zip(reversed(steps), reversed(masks), strict=True):
            for each in () if mask.all() else step.inputs:
                others = tuple(axis for axis, variable in enumerate(step.cluster) if variable not in steps[each].scope)
                masks[each] &= aligned(np.asarray(mask.any(others)), steps[each].scope, steps[each].cluster)
        return cls(steps, masks)

    def size(self) -> Size:
        """Of the circuit. Its weights are counted for the edges that have a factor."""
        total = Size()
        for step, mask in zip(self.steps, self.masks, strict=True):
            count, nodes = int(np.count_nonzero(mask)), int(np.count_nonzero(nodes_of(step, mask)))
            total += Size(nodes, count * len(step.inputs), count * bool(step.tables))
        return total


def nodes_of(step: Step, mask: np.ndarray) -> np.ndarray:
    """From a mask over the cluster of a step to one over its scope."""
    return np.asarray(mask.any(-1)) if step.summed else mask


def least_edges(steps: Sequence[Step], counts: Sequence[int]) -> int:
    """A lower bound on the edges of the circuit, from the `free_values` of each variable. It lists no cluster."""
    return sum(len(step.inputs) * math.prod(counts[variable] for variable in step.cluster) for step in steps)


def free_values(sizes: Sequence[int], scopes: Sequence[Scope], is_kept: Sequence[np.ndarray]) -> list[int]:
    """How many values each variable has in some box of rows that meets no dropped entry; all 0 if none is found.

    Every combination of those values is possible, so each of them is a node in every cluster. The box is found
    greedily: a table gives up the value with the largest share of dropped entries, until it has none.
    """
    values = [np.arange(size) for size in sizes]
    for scope, table in zip(scopes, is_kept, strict=True):
        while not (inside := table[np.ix_(*(values[variable] for variable in scope))]).all():
            shares_kept = {
                variable: np.moveaxis(inside, axis, 0).reshape(inside.shape[axis], -1).mean(1)
                for axis, variable in enumerate(scope)
                if inside.shape[axis] > 1
            }
            if not shares_kept:
                return [0] * len(sizes)
            worst = min(shares_kept, key=lambda variable: shares_kept[variable].min())
            values[worst] = np.delete(values[worst], shares_kept[worst].argmin())
    return list(map(len, values))
