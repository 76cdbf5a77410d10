"""Means, variances and covariances under evidence."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.batch import Rows
from jspn.data.bins import Bins
from jspn.data.chunk import Chunk
from jspn.engine.indexing import take
from jspn.engine.leaves.families import FamilyLeaves
from jspn.engine.plan import Plan, Weights
from jspn.engine.sweeps import each_row, leaf_flows, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params
from jspn.queries.evidence import Cells, as_cells, ask, evidence_rows, from_bins
from jspn.queries.over_bins import OverBins, looked_up
from jspn.queries.soft import takes_soft

BinMoments = tuple[OverBins | None, OverBins | None]  # the mean and the variance within each bin


@takes_soft(variable_axes=1)
def mean(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """E[Xᵥ | evidence] as (rows, variables). Categories count as their codes.

    No evidence, or one row, drops the first axis. Observed cells come back unchanged.

    >>> np.round(jspn.mean(circuit, params, [1, np.nan]).tolist(), 2).tolist()
    [1.0, 0.82]
    """
    known = evidence_rows(circuit, params, evidence)
    means = as_cells(circuit, _asked(circuit, params, known, _moments, 2)[..., 0, :], known)
    return from_bins(circuit, means, known, lambda _, bins, centred: centred + _centre(bins))


@takes_soft(variable_axes=1)
def variance(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Annotated[Array, "rows variables"]:
    """Var[Xᵥ | evidence], shaped as `mean`, and 0 for observed cells.

    >>> np.round(jspn.variance(circuit, params).tolist(), 2).tolist()
    [0.25, 0.25]
    """
    return jax.device_put(_asked(circuit, params, evidence, _moments, 2)[..., 1, :])


@takes_soft(variable_axes=2)
def covariance(
    circuit: Circuit, params: Params, evidence: Rows | None = None
) -> Annotated[Array, "rows variables variables"]:
    """Cov[Xᵤ, Xᵥ | evidence] as (rows, variables, variables). It takes a pass for each variable.

    >>> np.round(jspn.covariance(circuit, params).tolist(), 2).tolist()
    [[0.25, 0.16], [0.16, 0.25]]
    """
    return jax.device_put(_asked(circuit, params, evidence, _covariance, circuit.num_variables))


def _asked(circuit: Circuit, params: Params, evidence: Rows | None, kernel: Any, height: int) -> Any:
    bins = circuit.schema.bins
    means = OverBins.of(circuit, {index: each.moments[0] - _centre(each) for index, each in bins.items()})
    variances = OverBins.of(circuit, {index: each.moments[1] for index, each in bins.items()})
    return ask(circuit, params, evidence, kernel, (means, variances), shape=(height, circuit.num_variables))


def _centre(bins: Bins) -> float:
    """It is taken off in float64, as an offset is."""
    return float(np.median(bins.moments[0]))


class LeafMoments(NamedTuple):
    mean: Array  # (leaves,)
    variance: Array

    @classmethod
    def of(cls, plan: Plan, params: Params, of_bins: BinMoments) -> "LeafMoments":
        dtype = params.log_weights.dtype

        def first(variable: Array, value: Array) -> Array:
            return looked_up(of_bins[0], variable, value, value.astype(dtype))

        def second(variable: Array, value: Array) -> Array:
            return first(variable, value) ** 2 + looked_up(of_bins[1], variable, value, jnp.zeros_like(value, dtype))

        mean = plan.tables.expect(params.log_weights, first)
        variance = plan.tables.expect(params.log_weights, second) - mean**2
        for each in plan.families:
            own = jax.vmap(each.family.moments)(each.numbers(params.leaves, dtype))
            mean, variance = mean.at[each.node].set(own[0]), variance.at[each.node].set(own[1])
        return cls(mean, variance)

    def posterior_mean(self, plan: Plan, flows: Array) -> Array:
        def of_leaves(each: FamilyLeaves, leaf: Array) -> Array:
            return take(self.mean, take(each.node, leaf))[:, None]

        total = plan.tables.average(self.mean, flows)
        for each in plan.families:
            total = each.add_average(total, flows, partial(of_leaves, each))
        return total

    def posterior_variance(self, plan: Plan, flows: Array, mean: Array) -> Array:
        square, first, share = (
            plan.tables.average(m, flows) for m in (self.variance + self.mean**2, self.mean, jnp.ones_like(self.mean))
        )
        total = jnp.maximum(square - mean * (2 * first - mean * share), 0)

        def spread(each: FamilyLeaves, leaf: Array) -> Array:  # about the posterior mean, so that nothing cancels
            node, centre = take(each.node, leaf), take(mean, take(each.variable, leaf))
            return take(self.variance, node)[:, None] + (take(self.mean, node)[:, None] - centre) ** 2

        for each in plan.families:
            total = each.add_average(total, flows, partial(spread, each))
        return total


@compiled()
def _moments(plan: Plan, params: Params, rows: Chunk, of_bins: BinMoments) -> Any:
    plan, params = ready(plan, params, rows)
    leaves = LeafMoments.of(plan, params, of_bins)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        flows, log_value = leaf_flows(plan, weights, tile)
        mean, missing = leaves.posterior_mean(plan, flows), jnp.isnan(tile.x)
        return jnp.stack(
            [jnp.where(missing, mean, tile.x), jnp.where(missing, leaves.posterior_variance(plan, flows, mean), 0)]
        ), log_value

    return each_row(plan, params, rows, visit)


@compiled()
def _covariance(plan: Plan, params: Params, rows: Chunk, of_bins: BinMoments) -> Any:
    """Weighting each leaf of Xᵤ by its mean less c gives a distribution q ∝ (Xᵤ − c)·p, where c is
    below all those means. Then Cov[Xᵤ, Xᵥ] = (E[Xᵤ] − c)·(E_q[Xᵥ] − E[Xᵥ])."""
    plan, params = ready(plan, params, rows)
    leaves, variable, count = LeafMoments.of(plan, params, of_bins), plan.tables.variable, len(plan.size)
    # With a margin below the least mean no weight is 0, which would lose that leaf's derivative.
    widest = jax.ops.segment_max(jnp.sqrt(jnp.maximum(lax.stop_gradient(leaves.variance), 0)), variable, count)
    margin = jnp.where((widest > 0) & (widest < jnp.inf), widest, 1) / 64
    least = jax.ops.segment_min(lax.stop_gradient(leaves.mean), variable, count)
    least = jnp.where(least < jnp.inf, least, 0)  # some columns of soft evidence have no leaf

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        flows, log_value = leaf_flows(plan, weights, tile)
        mean, missing = leaves.posterior_mean(plan, flows), jnp.isnan(tile.x)

        def with_variable(u: Array) -> Array:
            tilt = jnp.log(jnp.where(variable == u, leaves.mean - least[u] + margin[u], 1))
            tilted, _ = leaf_flows(plan, weights, tile, tilt)
            return (mean[u] - least[u] + margin[u])[None] * (leaves.posterior_mean(plan, tilted) - mean)

        pairs = jax.lax.map(jax.checkpoint(with_variable, prevent_cse=False), jnp.arange(count, dtype=variable.dtype))
        pairs = jnp.where(
            jnp.eye(count, dtype=bool)[..., None],
            leaves.posterior_variance(plan, flows, mean)[None],
            (pairs + pairs.swapaxes(0, 1)) / 2,
        )
        return jnp.where(missing[None] & missing[:, None], pairs, 0), log_value

    return each_row(plan, params, rows, visit)
