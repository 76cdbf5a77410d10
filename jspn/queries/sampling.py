"""Draws: choose an induced tree, then a value from each of its leaves."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.axes import errors_on_axes, flattened, is_symbolic
from jspn.data.batch import Rows
from jspn.data.bins import Bins
from jspn.data.checks import encode_cells
from jspn.data.chunk import Chunk
from jspn.engine import standard
from jspn.engine.chances import seeds_of, uniforms
from jspn.engine.chunks import one_chunk, padded_chunk
from jspn.engine.feed import map_rows
from jspn.engine.indexing import varying_like
from jspn.engine.leaves.values import LeafTables, chosen_leaves, drawn_values
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Weights
from jspn.engine.planner.layout import fits_standard
from jspn.engine.planner.routes import leaf_tables_of
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.engine.walk import running_shares
from jspn.engine.walker import Walker, own_shares, walk
from jspn.graph.size import require_array
from jspn.leaves.inputs import Input
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers, is_tracing
from jspn.model.params import Params, default_float, precision_of, widened
from jspn.model.untying import untied
from jspn.model.weights import is_normalized
from jspn.queries.evidence import (
    Cells,
    as_cells,
    evidence_rows,
    fits_float32,
    from_bins,
    given_possible,
    refuse_impossible,
)
from jspn.queries.intervals import Event, shares_within
from jspn.queries.restriction import Bounds, Restriction
from jspn.queries.soft import takes_soft

BLOCK_DRAWS, BLOCK_CELLS = 2048, 2**19  # draws are made at most this many, and about this many cells, at a time
SMALLEST_BLOCK = 64
MAX_TIED_EDGES = 2**23
WITHIN_BINS = 2**31 - 1  # folded into the key, as no number of a row is
MIN_SHARED_DRAWS = 256  # from here on, it pays that the draws of each row of evidence share one pass


@takes_soft(variable_axes=1)
def sample(
    circuit: Circuit,
    params: Params,
    key: Array,
    num_samples: int | None = None,
    evidence: Rows | None = None,
    *,
    event: Mapping[Any, Any] | None = None,
) -> Cells:
    """Exact, independent draws from p(x | evidence). Observed cells come back unchanged.

    A key gives the same draws inside and outside `jax.jit`. The derivative of a draw is that of its
    leaves' values, with its induced tree held fixed.

    With an ``event``, as `event_log_prob` takes it, the draws are given that too. Each then takes a pass.

    Returns:
        (num_samples, …, variables), with the leading axes of the evidence, if it has any.
        ``num_samples=None`` drops the first axis.

    >>> draws = jspn.sample(circuit, params, jax.random.key(0), 10_000, evidence=[1, np.nan])
    >>> draws.shape, bool(abs(draws[:, 1].mean() - 0.82) < 0.02)
    ((10000, 2), True)
    """
    if not hasattr(key, "dtype") or isinstance(key, np.integer):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    if num_samples is not None and not (isinstance(num_samples, int | np.integer) and num_samples >= 0):
        raise ValueError(f"num_samples must be a whole number from 0, not {num_samples!r}")
    known = evidence_rows(circuit, params, evidence)
    rows, count = flattened(known), 1 if num_samples is None else int(num_samples)
    given = Event.of(circuit, event) if event else None
    if not is_symbolic(rows.shape[0]):
        require_array("the draws", (count, *known.shape))
    with errors_on_axes(known.shape[:-1]):
        draws = _within_bins(circuit, _draws(circuit, params, key, rows, count, given), rows, key, given)
    draws = draws.reshape(known.shape if num_samples is None else (count, *known.shape))
    return jax.device_put(draws) if fits_float32(circuit) else draws


def _draws(circuit: Circuit, params: Params, key: Array, rows: Any, count: int, given: Event | None) -> Any:
    """(draws, rows, variables), with bins in the adaptive columns."""
    is_traced = is_tracing(params, key, rows, given)
    if not count:
        return (jnp if fits_float32(circuit) or is_traced else np).zeros((0, *rows.shape))
    if given is not None:
        return _a_pass_for_each_draw(*untied(circuit, params), key, rows, count, given)
    if is_symbolic(rows.shape[0]) or (len(rows) > 1 and count < MIN_SHARED_DRAWS) or not _can_walk(circuit):
        return _a_pass_for_each_draw(circuit, params, key, rows, count, None)
    # Tied sums differ in their posteriors.
    return (_traced_walks if is_traced else _walks)(*untied(circuit, params, keep_tables=True), key, rows, count)


def _can_walk(circuit: Circuit) -> bool:
    """A walk needs a number for every edge, and one leaf for each variable."""
    has_inputs = any(each.family is Input for each in circuit.leaf_sets)
    return not has_inputs and not (circuit.has_ties and circuit.graph.fan_in[~circuit.is_owner].sum() > MAX_TIED_EDGES)


def _within_bins(circuit: Circuit, draws: Any, rows: Any, key: Array, given: Event | None) -> Any:
    """A value for each bin that was drawn."""
    if not circuit.schema.bins:
        return draws
    xp: Any = jnp if has_tracers(draws) else np
    size = 2 * draws.size if is_symbolic(draws.size) else max(1 << draws.size.bit_length(), BLOCK_DRAWS)
    chances = xp.asarray(_chances(key, size=size), draws.dtype)[: draws.size].reshape(draws.shape)

    def value(index: int, bins: Bins, code: Any) -> Any:
        if given is None or index not in given.of_adaptive:
            return bins.quantile(code, chances[..., index])
        intervals = xp.asarray(given.of_adaptive[index], code.dtype)
        below, inside = (each[:, code.astype(np.int32)] for each in shares_within(bins, intervals))
        before, wanted = xp.cumsum(inside, 0) - inside, chances[..., index] * inside.sum(0)
        chosen = xp.maximum((before < wanted[None]).sum(0) - 1, 0)
        share = wanted + xp.take_along_axis(below - before, chosen[None], 0)[0]
        return bins.snapped(xp.clip(bins.quantile(code, share), intervals[0, chosen], intervals[1, chosen]))

    return from_bins(circuit, draws, rows, value)


@compiled("size")
def _chances(key: Array, size: int) -> Array:
    """A power of two of them, so that few numbers of draws compile anything."""
    seed = seeds_of(jax.random.fold_in(key, WITHIN_BINS), 1)[0]
    return uniforms(seed, 2, jnp.arange(size // 2), default_float()).T.ravel()


def _block_size(circuit: Circuit, count: int) -> int:
    """One of two sizes, so that few numbers of draws compile anything."""
    if fits_standard(circuit):
        return standard.CHUNK_ROWS
    most = int(np.clip(BLOCK_CELLS // circuit.num_variables, SMALLEST_BLOCK, BLOCK_DRAWS))
    return SMALLEST_BLOCK if count <= SMALLEST_BLOCK else 1 << (most.bit_length() - 1)


def _may_skip_the_pass(circuit: Circuit) -> bool:
    """Small circuits share the code of their pass, and a parametric leaf need not have the mass 1."""
    return not fits_standard(circuit) and not circuit.leaf_sets and circuit.num_weights > 0


def _walks(circuit: Circuit, params: Params, key: Array, rows: np.ndarray, count: int) -> np.ndarray:
    """(draws, rows, variables), a block at a time."""
    is_standard, size = standard.is_small_work(circuit, count * len(rows)), _block_size(circuit, count)
    walker, blocks, is_exact = Walker.of(circuit, is_standard), -(-count // size), fits_float32(circuit)
    chunk = Chunk(encode_cells(circuit.schema, rows, default_float()), np.ones(len(rows), default_float()))
    draws = np.empty((count, *rows.shape), precision_of(params) if is_exact else float)
    given, params = params, standard.padded_params(params) if is_standard else params
    for row in range(len(rows)):
        own = chunk.rows(slice(row, row + 1))
        own = padded_chunk(own, 1, standard.CHUNK_ROWS, True) if is_standard else own
        if (
            _may_skip_the_pass(circuit)
            and np.isnan(rows[row]).all()
            and is_normalized(circuit, widened(params).log_weights)
        ):
            shares, log_value = own_shares(walker, params), jnp.zeros(())
        else:
            shares, log_value = walker.posterior(params, own)
        if np.asarray(log_value) == -np.inf:
            refuse_impossible(circuit, given, row)
        for index in range(blocks):
            drawn = walk(walker, params, shares, own, key, np.array([row, index * size], np.int32), size=size)
            block = np.asarray(drawn).T if is_standard else np.asarray(drawn.T)  # XLA transposes much faster
            block = block[: count - index * size, : circuit.num_variables]
            draws[index * size : (index + 1) * size, row] = block if is_exact else as_cells(circuit, block, rows[row])
    return draws


def _traced_walks(circuit: Circuit, params: Params, key: Array, rows: Any, count: int) -> Array:
    """As `_walks`, with the loops compiled."""
    size, chunk = min(_block_size(circuit, count), count), one_chunk(circuit, rows)
    walker, blocks = Walker.of(circuit, False), -(-count // size)

    def add_row(row: Array, draws: Array) -> Array:
        own = jax.tree.map(lambda array: jnp.asarray(array)[row, None], chunk)
        shares, log_value = walker.posterior(*lax.stop_gradient((params, own)))
        if _may_skip_the_pass(circuit):  # so as to round as `_walks` does
            skips = jnp.isnan(jnp.asarray(rows)[row]).all() & is_normalized(circuit, widened(params).log_weights)
            shares = jnp.where(skips, own_shares(walker, params), shares)

        def add_block(index: Array, draws: Array) -> Array:  # the last steps back to fit
            first = jnp.minimum(index * size, count - size)
            block = walk(walker, params, shares, own, key, jnp.array([row, first], jnp.int32), size=size)
            block = as_cells(circuit, given_possible(circuit, params, block.T, log_value), jnp.asarray(rows)[row])
            return lax.dynamic_update_slice(draws, block[:, None], (first, row, 0))

        return lax.fori_loop(0, blocks, add_block, draws)

    zeros = jnp.zeros((count, *rows.shape), precision_of(params))
    return lax.fori_loop(0, len(rows), add_row, varying_like(zeros, params, key, rows))


def _a_pass_for_each_draw(
    circuit: Circuit, params: Params, key: Array, rows: Any, count: int, given: Event | None
) -> Any:
    """For few draws of each of many rows: they go up and down the board a tile at a time."""

    def kernel(plan: Plan, params: Params, chunk: Chunk, key: Array) -> Any:
        return _descend(plan, params, chunk, leaf_tables_of(circuit), key, given and given.bounds)

    is_traced = is_tracing(params, key, rows, given)
    repeats = 1 if is_symbolic(rows.shape[0]) else int(np.clip(BLOCK_DRAWS // len(rows), 1, count))
    repeated, blocks = (jnp if has_tracers(rows) else np).tile(rows, (repeats, 1)), -(-count // repeats)

    def draw(index: Any) -> Any:
        width, own_key = circuit.num_variables, jax.random.fold_in(key, index)
        cells, log_value = map_rows(circuit, params, repeated, kernel, key=own_key, width=width)
        if given is None:
            return as_cells(circuit, given_possible(circuit, params, cells, log_value), repeated)
        log_value = (jnp if is_traced else np).where(given.agrees(repeated), log_value, -np.inf)
        cause = "the event" if is_traced or np.isnan(rows).all() else "the event, with this evidence,"
        return as_cells(circuit, given_possible(circuit, params, cells, log_value, cause), repeated)

    draws = lax.map(draw, jnp.arange(blocks)) if is_traced else np.stack([draw(index) for index in range(blocks)])
    return draws.reshape(blocks * repeats, *rows.shape)[:count]


@compiled()
def _descend(plan: Plan, params: Params, rows: Chunk, tables: LeafTables, key: Array, bounds: Bounds | None) -> Any:
    plan, params = ready(plan, params, rows)
    shares, (tree_key, leaf_key) = plan.tables.probabilities(params.log_weights), jax.random.split(key)
    kept = bounds and Restriction.of(plan, params, bounds)
    tilt = kept and lax.stop_gradient(kept.log_masses(plan, params))
    if kept and len(shares):
        shares *= kept.of_entries(plan.tables.variable[plan.tables.leaf], plan.tables.value)
    if len(shares):
        shares = running_shares(shares, plan.tables.leaf, len(tables.first), tables.bits)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        draws = rows.first[0] + (tile.start + jnp.arange(len(tile.weight))).astype(rows.first.dtype)
        weights, known = lax.stop_gradient((weights, tile))  # a small change leaves the tree as it is
        ascent = ascend(plan, weights, known, tilt=tilt)
        leaf = chosen_leaves(plan, plan.leaf_readers.pull(induced_tree(plan, weights, ascent, tree_key, draws)))
        values = drawn_values(plan, tables, params, shares, leaf, seeds_of(leaf_key, 2), draws, kept and kept.draw)
        log_value = jnp.where(kept.agrees(tile.x), ascent.root, -jnp.inf) if kept else ascent.root
        return jnp.where(jnp.isnan(tile.x), values, tile.x), log_value

    return each_row(plan, params, rows, visit, key)
