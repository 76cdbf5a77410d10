"""Groups of Gaussians over much the same columns, as one matrix product in 1, u and u².

u is a cell, standardised by the leaves of its column. The three terms cancel for a leaf that is
narrow and far from the others, so such a leaf is left out of the matrix and evaluated by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jspn.engine.indexing import IMPOSSIBLE, Index, contract, only_if, take
from jspn.engine.leaves.families import FamilyLeaves, LeafStatistics, Needs, Prepared, Totals
from jspn.engine.leaves.slices import Slices
from jspn.engine.tiles import Tile
from jspn.leaves.base import Arrays
from jspn.leaves.special import HALF_LOG_TAU

MAX_DEVIATIONS = 8  # from a leaf's mean to its column's centre; its log-density is then within about 1e-5
MAX_LOG_RATIO = 12  # of a leaf's deviation to its column's
MAX_CELL = 1e17  # whose square is finite


class Quadratics(NamedTuple):
    centre: Array  # (columns,)
    scale: Array  # (columns,)
    in_matrix: Array  # (leaves,)
    mean: Array  # (leaves,), in the units of u
    sharpness: Array  # (leaves,): 1 over the deviation in those units; 0 outside the matrix
    matrix: Array  # (groups, 3 · columns)
    others: Slices  # the leaves outside the matrix, and then padding
    slices_used: Array  # ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianLeaves(FamilyLeaves):
    column: Index  # (leaves,): the position of each leaf's variable in `columns`
    leaf_at: Index  # (groups, columns); past the last leaf where there is none

    def prepare(self, leaves: dict[str, Arrays], dtype: DTypeLike, maximize: bool = False) -> Prepared:
        prepared = super().prepare(leaves, dtype, maximize)
        mean, log_std = prepared.p["mean"], prepared.p["log_std"]
        count = self._arranged(jnp.ones_like(mean)).sum(0)
        centre, log_scale = (lax.stop_gradient(self._arranged(each).sum(0) / count) for each in (mean, log_std))
        offset, log_ratio = mean - take(centre, self.column), log_std - take(log_scale, self.column)
        in_matrix = (jnp.abs(offset) <= MAX_DEVIATIONS * jnp.exp(log_std)) & (jnp.abs(log_ratio) <= MAX_LOG_RATIO)

        scale = jnp.exp(log_scale)
        mean = jnp.where(in_matrix, offset, 0) / take(scale, self.column)
        sharpness = jnp.where(in_matrix, jnp.exp(-jnp.where(in_matrix, log_ratio, 0)), 0)
        constant = jnp.where(in_matrix, -((mean * sharpness) ** 2) / 2 - log_std - HALF_LOG_TAU, 0)
        coefficients = constant, mean * sharpness**2, -(sharpness**2) / 2
        matrix = jnp.concatenate([self._arranged(each) for each in coefficients], axis=1)
        return prepared._replace(
            own=Quadratics(centre, scale, in_matrix, mean, sharpness, matrix, *self._others(in_matrix))
        )

    def up(self, prepared: Prepared, tile: Tile) -> Array:
        own: Quadratics = prepared.own

        def add_missing(groups: Array) -> Array:
            matrix = self._arranged(jnp.where(own.in_matrix, jnp.maximum(prepared.unobserved, IMPOSSIBLE), 0))
            added = contract("gc,ct->gt", matrix, jnp.isnan(take(tile.x, self.columns)).astype(groups.dtype))
            return jnp.where(added < IMPOSSIBLE / 2, -jnp.inf, groups + added)

        groups = contract("gk,kt->gt", own.matrix, self._powers(own, tile.x))
        groups = only_if(tile.has_missing, add_missing, groups)
        return _fold_others(own, partial(self._add_values, prepared, tile.x), groups)

    def no_totals(self, prepared: Prepared, free: Arrays, needs: Needs) -> Totals:
        return super().no_totals(prepared, free, needs)._replace(own=jnp.zeros_like(prepared.own.matrix))

    def down(self, prepared: Prepared, totals: Totals, tile: Tile, flows: Array) -> Totals:
        flows = self.group_flows(flows)
        moments = totals.own + contract("gt,kt->gk", flows, self._powers(prepared.own, tile.x))
        add = partial(self._add_totals, prepared, tile.x, flows)
        return _fold_others(prepared.own, add, totals._replace(own=None))._replace(own=moments)

    def finish(self, prepared: Prepared, totals: Totals) -> LeafStatistics:
        """From the sums of 1, u and u² to those of z and z², which are about each leaf's own mean."""
        own, others, width = prepared.own, totals.observed, len(self.columns)
        weight, first, second = (
            jnp.where(own.in_matrix, totals.own[self.group, power * width + self.column], 0) for power in range(3)
        )
        z = own.sharpness * (first - own.mean * weight)
        square = own.sharpness**2 * (second - own.mean * (2 * first - own.mean * weight))
        slope = jnp.where(own.in_matrix, z * jnp.exp(-prepared.p["log_std"]), 0)
        gradient, sums = {"mean": slope, "log_std": square - weight}, {"z": z, "square": jnp.maximum(square, 0)}
        return LeafStatistics(
            gradient={key: total + gradient[key] for key, total in others.gradient.items()},
            sums={key: total + sums[key] for key, total in others.sums.items()},
            weight=others.weight + weight,
        )

    def _arranged(self, of_leaf: Array) -> Array:
        """(groups, columns), with 0 where there is no leaf."""
        return take(jnp.pad(of_leaf, (0, 1)), self.leaf_at)

    def _powers(self, own: Quadratics, x: Array) -> Array:
        """1, u and u² of every column, and 0 for a missing cell."""
        u = jnp.clip((take(x, self.columns) - own.centre[:, None]) / own.scale[:, None], -MAX_CELL, MAX_CELL)
        is_observed = ~jnp.isnan(u)
        u = jnp.where(is_observed, u, 0)
        return jnp.concatenate([is_observed.astype(u.dtype), u, u**2])

    def _others(self, in_matrix: Array) -> tuple[Slices, Array]:
        shape, count = self.slices.leaf.shape, (~in_matrix).sum()
        (leaf,) = jnp.nonzero(~in_matrix, size=self.slices.leaf.size)
        group = jnp.where(jnp.arange(len(leaf)) < count, take(self.group, leaf), self.num_groups - 1)
        return Slices(leaf.reshape(shape), group.reshape(shape)), -(-count // shape[1])


def _fold_others(own: Quadratics, add: Callable[..., Any], total: Any) -> Any:
    return only_if(own.slices_used > 0, lambda total: own.others.fold(add, total, own.slices_used), total)
