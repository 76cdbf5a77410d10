"""The most probable explanation: the best induced tree, and the mode of each of its leaves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.leaves.values import LeafTables, best_entries, chosen_leaves, modes
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Weights
from jspn.engine.planner.routes import leaf_tables_of
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params
from jspn.queries.evidence import Cells, as_cells, ask, evidence_rows


def mpe(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """The most probable explanation by max-product: ``evidence`` with its NaNs filled in.

    It finds the best pair of a row and an induced tree. That row is the most probable one if the
    circuit `is_deterministic`. Otherwise it is an approximation, since the problem is NP-hard.

    >>> jspn.mpe(circuit, params, [[1, np.nan], [np.nan, 0]]).tolist()
    [[1.0, 1.0], [0.0, 0.0]]
    """
    known = evidence_rows(circuit, params, evidence)

    def kernel(plan: Plan, params: Params, rows: Chunk) -> Any:
        return _best_rows(plan, params, rows, leaf_tables_of(circuit, plan.is_standard))

    return as_cells(circuit, ask(circuit, params, known, kernel, shape=(circuit.num_variables,)), known)


@compiled()
def _best_rows(plan: Plan, params: Params, rows: Chunk, tables: LeafTables) -> Any:
    plan, params = ready(plan, params, rows)
    best = best_entries(plan, lax.stop_gradient(params.log_weights))

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        weights, known = lax.stop_gradient((weights, tile))  # a small change leaves the tree as it is
        ascent = ascend(plan, weights, known, maximize=True)
        leaf = chosen_leaves(plan, plan.leaf_readers.pull(induced_tree(plan, weights, ascent)))
        return jnp.where(jnp.isnan(tile.x), modes(plan, tables, params, best, leaf), tile.x), ascent.root

    return each_row(plan, params, rows, visit, maximize=True)
