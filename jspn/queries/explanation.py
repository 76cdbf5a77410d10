"""The most probable explanation: the best induced tree, and the mode of each of its leaves."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.batch import Rows
from jspn.data.bins import Bins
from jspn.data.chunk import Chunk
from jspn.engine.leaves.values import LeafTables, best_entries, chosen_leaves, modes
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Weights
from jspn.engine.planner.routes import leaf_tables_of
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params
from jspn.queries.evidence import Cells, as_cells, ask, evidence_rows, from_bins
from jspn.queries.over_bins import OverBins, looked_up
from jspn.queries.soft import takes_soft


@takes_soft(variable_axes=1)
def mpe(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """The most probable explanation by max-product: ``evidence`` with its NaNs filled in.

    It finds the best pair of a row and an induced tree. That row is the most probable one if the
    circuit `is_deterministic`. Otherwise it is an approximation, since the problem is NP-hard.

    >>> jspn.mpe(circuit, params, [[1, np.nan], [np.nan, 0]]).tolist()
    [[1.0, 1.0], [0.0, 0.0]]
    """
    known = evidence_rows(circuit, params, evidence)
    peaks = OverBins.of(circuit, {index: bins.locate(bins.modes)[1] for index, bins in circuit.schema.bins.items()})

    def kernel(plan: Plan, params: Params, rows: Chunk) -> Any:
        return _best_rows(plan, params, rows, leaf_tables_of(circuit, plan.is_standard), peaks)

    def mode(_: int, bins: Bins, code: Any) -> Any:
        return (jnp.asarray(bins.modes) if has_tracers(code) else bins.modes)[code.astype(np.int32)]

    cells = as_cells(circuit, ask(circuit, params, known, kernel, shape=(circuit.num_variables,)), known)
    return from_bins(circuit, cells, known, mode)


@compiled()
def _best_rows(plan: Plan, params: Params, rows: Chunk, tables: LeafTables, peaks: OverBins | None) -> Any:
    """A bin counts with the highest density within it, its ``peak``."""
    plan, params = ready(plan, params, rows)
    tilt = None
    if peaks is not None:
        of, zeros = plan.tables, partial(jnp.zeros_like, dtype=params.log_weights.dtype)
        of_entries = looked_up(peaks, of.variable[of.leaf], of.value, zeros(of.value))
        params = params._replace(log_weights=params.log_weights.at[: len(of.leaf)].add(of_entries))
        tilt = jnp.where(of.indicated >= 0, looked_up(peaks, of.variable, of.indicated, zeros(of.variable)), 0)
    best = best_entries(plan, lax.stop_gradient(params.log_weights))

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        weights, known = lax.stop_gradient((weights, tile))  # a small change leaves the tree as it is
        ascent = ascend(plan, weights, known, maximize=True, tilt=tilt)
        leaf = chosen_leaves(plan, plan.leaf_readers.pull(induced_tree(plan, weights, ascent)))
        return jnp.where(jnp.isnan(tile.x), modes(plan, tables, params, best, leaf), tile.x), ascent.root

    return each_row(plan, params, rows, visit, maximize=True)
