"""The compiled sweeps for log f(x) and for its derivative, which is also the expected counts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.chunk import Chunk
from jspn.engine.families import LeafStatistics
from jspn.engine.indexing import sum_rows, varying_like
from jspn.engine.passes import Ascent, downward, leaf_values, upward
from jspn.engine.plan import Plan, Weights
from jspn.engine.tiles import Tile, sweep
from jspn.model.compiled import compiled
from jspn.model.params import Params


class Statistics(NamedTuple):
    """All that a rule needs from the data. Each field is a weighted sum over rows.

    Attributes:
        counts: The expected count of each edge and table entry: the gradient of log f(x) in
            ``log_weights``.
        leaves: For each parametric family, the ``gradient`` in its parameters, the ``sums`` of its
            sufficient statistics, and the ``weight`` of the cells that it observed.
        log_value: The sum of log f(x).
        total_weight: The sum of the row weights.

    >>> float(jspn.expected_counts(circuit, params, [[0, 1], [1, 1]]).total_weight)
    2.0
    """

    counts: Array
    leaves: dict[str, LeafStatistics]
    log_value: Array
    total_weight: Array

    @property
    def gradient(self) -> Params:
        """The gradient of ``log_value`` in the parameters."""
        return Params(self.counts, {name: leaves.gradient for name, leaves in self.leaves.items()})


def ready(plan: Plan, params: Params, rows: Chunk) -> tuple[Plan, Params]:
    """Keeps XLA from folding a plan that a user's `jit` captured, and gives each shard its own
    parameters, so that their gradient is not summed over shards unasked."""
    return lax.optimization_barrier(plan), varying_like(Params(params.log_weights, params.leaves or {}), rows)


def ascend(
    plan: Plan,
    params: Params,
    weights: Weights,
    tile: Tile,
    *,
    maximize: bool = False,
    for_flows: bool = False,
    tilt: Array | None = None,
) -> Ascent:
    ascent = upward(plan, weights, leaf_values(plan, params, weights, tile, maximize, tilt), maximize, for_flows)
    return ascent._replace(root=jnp.where(tile.outside, -jnp.inf, ascent.root))


def leaf_flows(
    plan: Plan, params: Params, weights: Weights, tile: Tile, tilt: Array | None = None
) -> tuple[Array, Array]:
    """The posterior probability of each leaf value in each row, and the rows' log-values."""
    ascent = ascend(plan, params, weights, tile, for_flows=True, tilt=tilt)
    return plan.leaf_readers.pull(downward(plan, weights, ascent, jnp.ones_like(ascent.root))[0]), ascent.root


def each_row(
    plan: Plan, params: Params, rows: Chunk, visit: Callable[..., Any], *inputs: Any, maximize: bool = False
) -> Any:
    """Joins ``visit(plan, params, weights, tile)`` over the tiles. Its results have the rows last."""
    plan, params = ready(plan, params, rows)
    weights = plan.weights(params.log_weights, maximize)

    def rows_first(tile: Tile) -> tuple[Any, None]:
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), visit(plan, params, weights, tile)), None

    return sweep(plan, rows, params.log_weights.dtype, rows_first, params, inputs)[0]


def _weighted_sum(weight: Array, values: Array) -> Array:
    return jnp.where(weight == 0, 0, weight * values).sum()


def _up(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    weights = plan.weights(params.log_weights)

    def visit(tile: Tile) -> tuple[Array, Array]:
        root = ascend(plan, params, weights, tile).root
        return root, _weighted_sum(tile.weight, root)

    return sweep(plan, rows, params.log_weights.dtype, visit, params)


def _up_and_down(plan: Plan, params: Params, rows: Chunk) -> tuple[Statistics, Array, Array | None]:
    """The statistics, each row's log-value, and the gradient in real cells."""
    arranged, to_edges = jax.vjp(plan.arrange, params.log_weights)
    weights = plan.prepare(arranged)

    def visit(tile: Tile) -> tuple[Any, Any]:
        ascent = ascend(plan, params, weights, tile, for_flows=True)
        board, matrices = downward(plan, weights, ascent, tile.weight)
        flows = plan.leaf_readers.pull(board)
        leaves, slopes = {}, jnp.zeros_like(tile.x)
        for each in plan.families:
            leaves[each.name] = each.down(params.leaves, tile.x, flows)
            slopes = each.add_slopes(slopes, params.leaves, tile.x, flows)
        in_cells = slopes.T if plan.families and not rows.encoded else None
        gradient = Weights(plan.tables.down(tile.x, tile.has_missing, flows), sum_rows(board), matrices)
        return (ascent.root, in_cells), (gradient, leaves, _weighted_sum(tile.weight, ascent.root), tile.weight.sum())

    (values, slopes), (gradient, *sums) = sweep(plan, rows, params.log_weights.dtype, visit, params)
    return Statistics(to_edges(gradient)[0], *sums), values, slopes


@jax.custom_vjp
def _values(plan: Plan, params: Params, rows: Chunk, x: Array) -> Array:
    return _up(plan, params, replace(rows, x=x))[0]


def _values_forward(*arguments: Any) -> tuple[Array, Any]:
    return _values(*arguments), arguments


def _values_backward(arguments: Any, cotangent: Array) -> tuple[Any, ...]:
    plan, params, rows, x = arguments
    statistics, _, slopes = _up_and_down(plan, params, replace(rows, x=x, weight=cotangent))
    return None, statistics.gradient, None, _cell_cotangent(slopes, x)


_values.defvjp(_values_forward, _values_backward)


@jax.custom_vjp
def _total(plan: Plan, params: Params, rows: Chunk, x: Array, weight: Array) -> Array:
    return _up(plan, params, replace(rows, x=x, weight=weight))[1]


def _total_forward(plan: Plan, params: Params, rows: Chunk, x: Array, weight: Array) -> tuple[Array, Any]:
    """The cotangent of a sum is a number, so one sweep gives the value and the gradient."""
    statistics, values, slopes = _up_and_down(plan, params, replace(rows, x=x, weight=weight))
    values = jnp.where(values == -jnp.inf, 0, values).astype(weight.dtype)
    return statistics.log_value, (statistics.gradient, _cell_cotangent(slopes, x), values)


def _total_backward(gradients: Any, cotangent: Array) -> tuple[Any, ...]:
    params, x, weight = jax.tree.map(lambda gradient: (cotangent * gradient).astype(gradient.dtype), gradients)
    return None, params, None, x, weight


_total.defvjp(_total_forward, _total_backward)


def _cell_cotangent(slopes: Array | None, x: Array) -> Array | None:
    return slopes.astype(x.dtype) if slopes is not None and jnp.issubdtype(x.dtype, jnp.floating) else None


@compiled()
def log_values(plan: Plan, params: Params, rows: Chunk) -> Array:
    """log f(x) of each row."""
    plan, params = ready(plan, params, rows)
    return _values(plan, params, rows, varying_like(rows.x, params))


@compiled()
def total_log_value(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    """Σ weight · log f(x), and Σ weight."""
    plan, params = ready(plan, params, rows)
    return _total(plan, params, rows, *varying_like((rows.x, rows.weight), params)), rows.weight.sum()


@compiled()
def statistics(plan: Plan, params: Params, rows: Chunk) -> Statistics:
    return _up_and_down(*ready(plan, params, rows), rows)[0]
