"""The compiled sweeps for log f(x) and for its derivative, which is also the expected counts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.chunk import Chunk
from jspn.engine.indexing import sum_rows, varying_like
from jspn.engine.leaves.families import LeafStatistics, Needs, Totals
from jspn.engine.leaves.tables import Reading
from jspn.engine.passes import Ascent, downward, leaf_values, upward
from jspn.engine.plan import Plan, Weights
from jspn.engine.tiles import Tile, sweep
from jspn.model.compiled import compiled
from jspn.model.params import Params

MIN_ENTRIES_TO_SKIP = 2**16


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


def ready(plan: Plan, params: Params, *inputs: Any) -> tuple[Plan, Params]:
    """The plan, and the parameters in its order.

    Keeps XLA from folding a plan that a user's `jit` captured, and gives each shard its own
    parameters, so that their gradient is not summed over shards unasked.
    """
    plan = lax.optimization_barrier(plan)
    return plan, varying_like(Params(plan.own_weights(params.log_weights), params.leaves or {}), inputs)


def ascend(
    plan: Plan,
    weights: Weights,
    tile: Tile,
    *,
    maximize: bool = False,
    for_flows: bool = False,
    tilt: Array | None = None,
    reading: Reading | None = None,
) -> Ascent:
    ascent = upward(plan, weights, leaf_values(plan, weights, tile, tilt, reading), maximize, for_flows)
    return ascent._replace(root=jnp.where(tile.outside, -jnp.inf, ascent.root))


def leaf_flows(plan: Plan, weights: Weights, tile: Tile, tilt: Array | None = None) -> tuple[Array, Array]:
    """The posterior probability of each group of leaves in each row, and the rows' log-values."""
    ascent = ascend(plan, weights, tile, for_flows=True, tilt=tilt)
    return plan.leaf_readers.pull(downward(plan, weights, ascent, jnp.ones_like(ascent.root))[0]), ascent.root


def each_row(
    plan: Plan,
    params: Params,
    rows: Chunk,
    visit: Callable[[Weights, Tile], Any],
    *inputs: Any,
    maximize: bool = False,
) -> Any:
    """Joins ``visit(weights, tile)`` over the tiles, for a `ready` plan. Its results have the rows last."""
    weights = plan.weights(params, maximize)

    def rows_first(tile: Tile, _: None) -> tuple[Any, None]:
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), visit(weights, tile)), None

    return sweep(plan, rows, params.log_weights.dtype, rows_first, None, params, inputs)[0]


def _weighted_sum(weight: Array, values: Array) -> Array:
    return jnp.where(weight == 0, 0, weight * values).sum()


def _up(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    weights, dtype = plan.weights(params), params.log_weights.dtype

    def visit(tile: Tile, total: Array) -> tuple[Array, Array]:
        root = ascend(plan, weights, tile).root
        return root, total + _weighted_sum(tile.weight, root)

    return sweep(plan, rows, dtype, visit, jnp.zeros((), dtype), params)


def _table_masses(plan: Plan, params: Params, rows: Chunk) -> Array:
    """Only missing cells read them. Where the tables are larger than the rows, it pays to look for one first."""
    if plan.is_standard or len(plan.tables.leaf) < max(rows.x.size // 2, MIN_ENTRIES_TO_SKIP):
        return plan.tables.log_masses(params.log_weights)
    cells, _ = rows.cells(plan.is_discrete, plan.size, params.log_weights.dtype)

    def unread(log_weights: Array) -> Array:
        return jnp.zeros_like(log_weights, shape=len(plan.tables.variable))

    return lax.cond(jnp.isnan(cells).any(), plan.tables.log_masses, unread, params.log_weights)


class _Sums(NamedTuple):
    """What the pass up and down adds up over tiles."""

    counts: Weights
    families: tuple[Totals, ...]
    log_value: Array
    total_weight: Array


def _up_and_down(
    plan: Plan, params: Params, rows: Chunk, needs: Needs, with_slopes: bool = False
) -> tuple[Statistics, Array, Array | None]:
    """The statistics, each row's log-value, and ``with_slopes`` the gradient in real cells."""
    arranged = plan.arrange(params.log_weights, _table_masses(plan, params, rows))
    weights, zero = plan.prepare(arranged, params), jnp.zeros((), params.log_weights.dtype)
    families = list(zip(plan.families, weights.families, strict=True))

    def visit(tile: Tile, sums: _Sums) -> tuple[Any, _Sums]:
        reading = plan.tables.read(tile)
        ascent = ascend(plan, weights, tile, for_flows=True, reading=reading)
        board, matrices = downward(plan, weights, ascent, tile.weight)
        flows, slopes = plan.leaf_readers.pull(board), None
        if with_slopes and families and not rows.encoded:
            slopes = jnp.zeros_like(tile.x)
            for each, prepared in families:
                slopes = each.add_slopes(slopes, prepared, tile.x, flows)
        counts = Weights(
            tables=plan.tables.down(sums.counts.tables, tile, reading, flows),
            bias=sums.counts.bias + sum_rows(board),
            matrices=jax.tree.map(jnp.add, sums.counts.matrices, matrices),
        )
        totals = (
            each.down(own, sofar, tile, flows) for (each, own), sofar in zip(families, sums.families, strict=True)
        )
        log_value, total_weight = _weighted_sum(tile.weight, ascent.root), tile.weight.sum()
        per_row = ascent.root, None if slopes is None else slopes.T
        return per_row, _Sums(counts, tuple(totals), sums.log_value + log_value, sums.total_weight + total_weight)

    no_totals = tuple(each.no_totals(prepared, params.leaves[each.name], needs) for each, prepared in families)
    zeros = _Sums(jax.tree.map(jnp.zeros_like, arranged), no_totals, zero, zero)
    (values, slopes), sums = sweep(plan, rows, zero.dtype, visit, zeros, params)

    counts = plan.counts(sums.counts, params.log_weights)
    unobserved = plan.tables.unobserved(sums.counts.tables, zero)
    add_unobserved = partial(plan.tables.add_unobserved, log_weights=params.log_weights, flows=unobserved)
    counts = (
        add_unobserved(counts) if plan.is_standard else lax.cond(unobserved.any(), add_unobserved, lambda c: c, counts)
    )
    leaves = {each.name: each.finish(own, totals) for (each, own), totals in zip(families, sums.families, strict=True)}
    return Statistics(counts, leaves, sums.log_value, sums.total_weight), values, slopes


@jax.custom_vjp
def _values(plan: Plan, params: Params, rows: Chunk, x: Array) -> Array:
    return _up(plan, params, replace(rows, x=x))[0]


def _values_forward(*arguments: Any) -> tuple[Array, Any]:
    return _values(*arguments), arguments


def _values_backward(arguments: Any, cotangent: Array) -> tuple[Any, ...]:
    plan, params, rows, x = arguments
    statistics, _, slopes = _up_and_down(plan, params, replace(rows, x=x, weight=cotangent), "gradient", True)
    return None, statistics.gradient, None, _cell_cotangent(slopes, x)


_values.defvjp(_values_forward, _values_backward)


@jax.custom_vjp
def _total(plan: Plan, params: Params, rows: Chunk, x: Array, weight: Array) -> Array:
    return _up(plan, params, replace(rows, x=x, weight=weight))[1]


def _total_forward(plan: Plan, params: Params, rows: Chunk, x: Array, weight: Array) -> tuple[Array, Any]:
    """The cotangent of a sum is a number, so one sweep gives the value and the gradient."""
    statistics, values, slopes = _up_and_down(plan, params, replace(rows, x=x, weight=weight), "gradient", True)
    values = jnp.where(values == -jnp.inf, 0, values).astype(weight.dtype)
    return statistics.log_value, (statistics.gradient, _cell_cotangent(slopes, x), values)


def _total_backward(gradients: Any, cotangent: Array) -> tuple[Any, ...]:
    params, x, weight = jax.tree.map(lambda gradient: (cotangent * gradient).astype(gradient.dtype), gradients)
    return None, params, None, x, weight


_total.defvjp(_total_forward, _total_backward)


def _cell_cotangent(slopes: Array | None, x: Array) -> Array | None:
    return slopes.astype(x.dtype) if slopes is not None and jnp.issubdtype(x.dtype, jnp.floating) else None


@compiled(effort=1)
def log_values(plan: Plan, params: Params, rows: Chunk) -> Array:
    """log f(x) of each row."""
    plan, params = ready(plan, params, rows)
    if plan.is_standard:  # never differentiated
        return _up(plan, params, rows)[0]
    return _values(plan, params, rows, varying_like(rows.x, params))


def total_log_value(plan: Plan, params: Params, rows: Chunk) -> tuple[Any, Any]:
    """Σ weight · log f(x), and Σ weight. For small work, NumPy adds them up, which saves compiling a pass."""
    if not plan.is_standard:
        return _total_log_value(plan, params, rows)
    values, weight = np.asarray(log_values(plan, params, rows), float), np.asarray(rows.weight, float)
    return weight @ np.where(weight == 0, 0, values), weight.sum()


@compiled()
def _total_log_value(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    plan, params = ready(plan, params, rows)
    return _total(plan, params, rows, *varying_like((rows.x, rows.weight), params)), rows.weight.sum()


def _statistics(needs: Needs) -> Callable[[Plan, Params, Chunk], Statistics]:
    def statistics(plan: Plan, params: Params, rows: Chunk) -> Statistics:
        result = _up_and_down(*ready(plan, params, rows), rows, needs)[0]
        return result._replace(counts=plan.circuit_weights(result.counts, len(params.log_weights)))

    return compiled()(statistics)


statistics = _statistics("both")
_PARTIAL = {"gradient": _statistics("gradient"), "sums": _statistics("sums")}


def statistics_for(needs: Needs, has_families: bool) -> Callable[[Plan, Params, Chunk], Statistics]:
    """Without parametric leaves, all needs share one compiled pass."""
    return _PARTIAL[needs] if has_families and needs != "both" else statistics
