"""Groups of Gaussians over much the same columns, as one matrix product in 1, u and u².

u is a cell, standardised by the leaves of its column. The three terms would cancel for a leaf that is narrow and
far from the others, and a wild cell would swamp the rest of its row. Then the leaves are evaluated one by one.
"""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import in_any
from jspn.engine.distributions import Leaves
from jspn.engine.indexing import contract, only_if, take, take_or_zero
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.dense import LOG_ZERO
from jspn.engine.xla.family import Counts, Parametric
from jspn.engine.xla.log_values import LogValues
from jspn.engine.xla.tiles import Tile
from jspn.leaves.special import HALF_LOG_TAU
from jspn.planner.program import FamilyLayer, GaussianLayer

MAX_DEVIATIONS = 8  # from a leaf's mean to its column's centre; its log-density is then within about 1e-5
MAX_LOG_RATIO = 12  # of a leaf's deviation to its column's
MAX_CELL = 32  # in the units of u


@dataclass(frozen=True)
class Gaussians(Parametric):
    layer: GaussianLayer
    centre: Array  # (columns,)
    scale: Array  # (columns,)
    mean: Array  # (leaves,), in the units of u
    sharpness: Array  # (leaves,): 1 over the deviation in those units
    matrix: Array  # (groups, 3 · columns)
    is_accurate: Array  # ()

    @classmethod
    def of(cls, layer: FamilyLayer, leaves: Leaves, unobserved: Array) -> Self:
        assert isinstance(layer, GaussianLayer)
        p = leaves.numbers(layer)
        count = take_or_zero(jnp.ones_like(p["mean"]), layer.leaf_at).sum(0)
        centre, log_scale = (
            lax.stop_gradient(take_or_zero(p[key], layer.leaf_at).sum(0) / count) for key in ("mean", "log_std")
        )
        offset, log_ratio = p["mean"] - take(centre, layer.column), p["log_std"] - take(log_scale, layer.column)
        is_near = (abs(offset) <= MAX_DEVIATIONS * jnp.exp(p["log_std"])) & (abs(log_ratio) <= MAX_LOG_RATIO)

        scale, sharpness = jnp.exp(log_scale), jnp.exp(-jnp.where(is_near, log_ratio, 0))
        mean = jnp.where(is_near, offset, 0) / take(scale, layer.column)
        constant = -((mean * sharpness) ** 2) / 2 - p["log_std"] - HALF_LOG_TAU
        coefficients = constant, mean * sharpness**2, -(sharpness**2) / 2
        matrix = jnp.concatenate([take_or_zero(each, layer.leaf_at) for each in coefficients], axis=1)
        return cls(layer, leaves, take(unobserved, layer.leaf), centre, scale, mean, sharpness, matrix, is_near.all())

    def forward(self, tile: Tile) -> tuple[LogValues, Array]:
        powers, is_inaccurate = self._powers(tile)

        def add_missing(groups: Array) -> Array:
            matrix = take_or_zero(jnp.maximum(self.unobserved, LOG_ZERO), self.layer.leaf_at)
            added = contract("gc,ct->gt", matrix, take(tile.is_missing, self.layer.columns).astype(groups.dtype))
            return jnp.where(added < LOG_ZERO / 2, -jnp.inf, groups + added)

        def by_matrix() -> tuple[LogValues, Array]:
            groups = only_if(tile.has_unobserved, add_missing, contract("gk,kt->gt", self.matrix, powers))
            return LogValues.of(groups), jnp.zeros_like(groups[0])

        return lax.cond(is_inaccurate, lambda: Parametric.forward(self, tile), by_matrix)

    def no_counts(self, needs: Needs) -> Counts:
        """The statistics from tiles that go leaf by leaf, and the sums of 1, u and u² from the others."""
        return super().no_counts(needs), jnp.zeros_like(self.matrix)

    def backward(self, tile: Tile, flows: Array, counts: Counts, needs: Needs) -> Counts:
        (powers, is_inaccurate), (one_by_one, moments) = self._powers(tile), counts
        return lax.cond(
            is_inaccurate,
            lambda: (Parametric.backward(self, tile, flows, one_by_one, needs), moments),
            lambda: (one_by_one, moments + contract("gt,kt->gk", flows, powers)),
        )

    def statistics(self, counts: Counts, needs: Needs) -> LeafStatistics:
        """From the sums of 1, u and u² to those of z and z², which are about each leaf's own mean."""
        (others, moments), layer = counts, self.layer
        weight, first, second = (moments[layer.group, power * len(layer.columns) + layer.column] for power in range(3))
        z = self.sharpness * (first - self.mean * weight)
        square = self.sharpness**2 * (second - self.mean * (2 * first - self.mean * weight))
        gradient = {"mean": z * self.sharpness / take(self.scale, layer.column), "log_std": square - weight}
        sums = {"z": z, "square": jnp.maximum(square, 0)}
        return LeafStatistics(
            gradient={key: total + gradient[key] for key, total in others.gradient.items()},
            sums={key: total + sums[key] for key, total in others.sums.items()},
            weight=others.weight + weight,
        )

    def _powers(self, tile: Tile) -> tuple[Array, Array]:
        """1, u and u² of every column, and 0 unless its cell is observed; and whether they would be inaccurate."""
        x = take(tile.x, self.layer.columns)
        u = jnp.where(jnp.isnan(x), 0, x - self.centre[:, None]) / self.scale[:, None]
        is_inaccurate, u = in_any(~self.is_accurate | (abs(u) > MAX_CELL).any()), jnp.clip(u, -MAX_CELL, MAX_CELL)
        return jnp.concatenate([(~jnp.isnan(x)).astype(u.dtype), u, u**2]), is_inaccurate
