"""Smoothing for tables whose values have an order: counts spread to their neighbours.

They diffuse along the column's ranks, so no unit, skew or outlier matters, and a spike leaks little. The diffusion
is at rest in the column's own distribution: smoothing all the leaves of a model leaves its marginal as it was.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jspn.arrays import AnyArray

A = TypeVar("A", jax.Array, np.ndarray)
MIN_WIDTH = 0.003  # in ranks from 0 to 1, as all widths here are


class KernelSmoother(NamedTuple):
    """The diffusion for one column, by its eigenvectors."""

    marginal: AnyArray  # (values,)
    rank: AnyArray  # (values,): the middle of each value's share
    decay: AnyArray  # (modes,)
    to_modes: AnyArray  # (values, modes)
    from_modes: AnyArray  # (modes, values)

    @classmethod
    def of(cls, marginal: np.ndarray) -> "KernelSmoother":
        """``marginal`` is positive."""
        flow = 2 / (marginal[1:] + marginal[:-1])  # between neighbours: 1 over their distance
        laplacian = np.diag(np.append(flow, [0]) + np.append([0], flow)) - np.diag(flow, 1) - np.diag(flow, -1)
        root = np.sqrt(marginal)[:, None]
        decay, modes = np.linalg.eigh(laplacian / root / root.T)
        return cls(marginal, np.cumsum(marginal) - marginal / 2, np.maximum(decay, 0), modes / root, (modes * root).T)

    def spread(self, counts: A, width: AnyArray) -> A:
        """``counts`` are (tables, values), and ``width`` is (tables,)."""
        xp: ModuleType = jnp if isinstance(counts, jax.Array) else np
        kept = 1 / (1 + width[:, None] ** 2 / 2 * self.decay[None])  # a Laplace kernel, with this deviation
        return xp.maximum(_matmul(_matmul(counts, self.to_modes) * kept, self.from_modes), 0)

    def smoothed(self, counts: A, bandwidth: float | jax.Array) -> A:
        """Each table by Scott's rule, times ``bandwidth``: wider for fewer rows that lie further apart."""
        xp: ModuleType = jnp if isinstance(counts, jax.Array) else np
        rows = counts.sum(1) + 1e-9
        variance = xp.maximum(_matmul(counts, self.rank**2) / rows - (_matmul(counts, self.rank) / rows) ** 2, 0)
        return self.spread(counts, xp.sqrt(bandwidth**2 * variance * xp.maximum(rows, 1) ** -0.4 + MIN_WIDTH**2))


def _matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """At full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(left, right, precision="highest") if isinstance(left, jax.Array) else left @ right


def marginal_of(cells: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """The share of each value, none of which is 0."""
    observed = ~np.isnan(cells)
    counts = np.bincount(cells[observed].astype(int), weight[observed], size)
    counts = counts + 0.5 * min(weight.min(), 1) + 1e-7 * counts.sum()
    return counts / counts.sum()
