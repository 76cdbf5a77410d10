"""The passes over all rows of a chunk: upward for log f(x), and up and down for its derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.axes import is_symbolic
from jspn.data.chunk import Chunk
from jspn.derivatives import in_any, times
from jspn.engine.indexing import only_if, sum_rows, varying_like
from jspn.engine.leaves.families import Needs, Totals
from jspn.engine.leaves.tables import Reading
from jspn.engine.passes import Ascent, Marked, downward, leaf_values, upward
from jspn.engine.plan import Plan, Stage, Weights
from jspn.engine.statistics import Statistics
from jspn.engine.tiles import Tile, sweep
from jspn.model.params import Params, widened

MIN_ENTRIES_TO_SKIP = 2**16


def ready(plan: Plan, params: Params, *inputs: Any) -> tuple[Plan, Params]:
    """The plan, and the parameters in its order and in the precision of the passes.

    Keeps XLA from folding a plan that a user's `jit` captured, and gives each shard its own
    parameters, so that their gradient is not summed over shards unasked.
    """
    plan, params = lax.optimization_barrier(plan), widened(params)
    return plan, varying_like(Params(plan.own_weights(params.log_weights), params.leaves or {}), inputs)


def ascend(
    plan: Plan,
    weights: Weights,
    tile: Tile,
    *,
    maximize: bool | Marked = False,
    for_flows: bool = False,
    tilt: Array | None = None,
    reading: Reading | None = None,
) -> Ascent:
    ascent = upward(plan, weights, leaf_values(plan, weights, tile, tilt, reading), maximize, for_flows)
    root = ascent.root if tile.log_factor is None else ascent.root + tile.log_factor
    return ascent._replace(root=jnp.where(tile.outside, -jnp.inf, root))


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


def up(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    """Each row's log-value, and their weighted sum."""
    weights, dtype = plan.weights(params), params.log_weights.dtype

    def visit(tile: Tile, total: Array) -> tuple[Array, Array]:
        root = ascend(plan, weights, tile).root
        return root, total + times(tile.weight, root).sum()

    return sweep(plan, rows, dtype, visit, jnp.zeros((), dtype), params)


def _table_masses(plan: Plan, params: Params, rows: Chunk) -> Array:
    """Only missing cells read them. Where the tables are larger than the rows, it pays to look for one first."""
    if (
        plan.is_standard
        or is_symbolic(rows.x.size)
        or len(plan.tables.leaf) < max(rows.x.size // 2, MIN_ENTRIES_TO_SKIP)
    ):
        return plan.tables.log_masses(params.log_weights)
    cells, _ = rows.cells(plan.is_discrete, plan.size, params.log_weights.dtype)

    def unread(log_weights: Array) -> Array:
        return jnp.zeros_like(log_weights, shape=len(plan.tables.variable))

    return lax.cond(in_any(jnp.isnan(cells).any()), plan.tables.log_masses, unread, params.log_weights)


def _until_the_end(plan: Plan, tile: Tile) -> Callable[[Stage, Array], Array]:
    """Stops the flow at sums under which nothing is observed."""
    zeros = jnp.zeros_like(tile.x, jnp.int32, shape=(len(tile.x) + 1, tile.x.shape[1]))
    before = only_if(tile.has_missing, lambda _: tile.observed_before(), zeros)

    def stopped(stage: Stage, flow: Array) -> Array:
        return only_if(tile.has_missing, lambda flow: jnp.where(plan.is_barren(stage, before), 0, flow), flow)

    return stopped


class _Sums(NamedTuple):
    """What the pass up and down adds up over tiles."""

    counts: Weights
    families: tuple[Totals, ...]
    log_value: Array
    total_weight: Array
    tiles_with_gaps: Array


def up_and_down(
    plan: Plan, params: Params, rows: Chunk, needs: Needs, with_slopes: bool = False
) -> tuple[Statistics, Array, Array | None]:
    """The statistics, each row's log-value, and ``with_slopes`` the gradient in real cells.

    EM, which ``needs`` only the sums, counts nothing for the circuit's `Gaps`.
    """
    skips_gaps = plan.has_ties and needs == "sums"
    arranged = plan.arrange(params.log_weights, _table_masses(plan, params, rows))
    weights, zero = plan.prepare(arranged, params), jnp.zeros((), params.log_weights.dtype)
    families = list(zip(plan.families, weights.families, strict=True))

    def visit(tile: Tile, sums: _Sums) -> tuple[Any, _Sums]:
        reading = plan.tables.read(tile)
        ascent = ascend(plan, weights, tile, for_flows=True, reading=reading)
        board, matrices = downward(
            plan, weights, ascent, tile.weight, _until_the_end(plan, tile) if skips_gaps else None
        )
        flows, slopes = plan.leaf_readers.pull(board), None
        if with_slopes:
            slopes = jnp.zeros_like(tile.x)
            for each, prepared in families:
                slopes = each.add_slopes(slopes, prepared, tile.x, flows)
            if tile.log_factor is not None:
                counts_for = ~jnp.isnan(tile.x) & (ascent.root > -jnp.inf)[None]
                slopes = jnp.concatenate([slopes, jnp.where(counts_for, tile.weight[None], 0)])
        counts = Weights(
            tables=plan.tables.down(sums.counts.tables, tile, reading, flows),
            bias=sums.counts.bias + sum_rows(board),
            matrices=jax.tree.map(jnp.add, sums.counts.matrices, matrices),
        )
        totals = (
            each.down(own, sofar, tile, flows) for (each, own), sofar in zip(families, sums.families, strict=True)
        )
        log_value, total_weight = times(tile.weight, ascent.root).sum(), tile.weight.sum()
        per_row = ascent.root, None if slopes is None else slopes.T
        gaps = sums.tiles_with_gaps + jnp.asarray(tile.has_missing is None or tile.has_missing, zero.dtype)
        return per_row, _Sums(counts, tuple(totals), sums.log_value + log_value, sums.total_weight + total_weight, gaps)

    no_totals = tuple(each.no_totals(prepared, params.leaves[each.name], needs) for each, prepared in families)
    zeros = _Sums(jax.tree.map(jnp.zeros_like, arranged), no_totals, zero, zero, zero)
    (values, slopes), sums = sweep(plan, rows, zero.dtype, visit, zeros, params)

    counts = plan.counts(sums.counts, params.log_weights)
    unobserved = plan.tables.unobserved(sums.counts.tables, zero)
    add_unobserved = partial(plan.tables.add_unobserved, log_weights=params.log_weights, flows=unobserved)
    if not (skips_gaps and plan.skips_missing_tables):
        counts = only_if(plan.worth_checking(sums.tiles_with_gaps > 0), add_unobserved, counts)
    leaves = {
        each.name: each.by_row(each.finish(own, totals))
        for (each, own), totals in zip(families, sums.families, strict=True)
    }
    return Statistics(counts, leaves, sums.log_value, sums.total_weight), values, slopes
