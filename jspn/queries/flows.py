"""The posterior probability of each parametric leaf."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.feed import map_rows
from jspn.engine.indexing import add_at
from jspn.engine.plan import Plan, Weights
from jspn.engine.sweeps import each_row, leaf_flows, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params


def family_flows(circuit: Circuit, params: Params, x: Rows) -> list[Any]:
    """(rows, leaves) for each family, or (leaves,) for one row."""
    if not circuit.leaf_sets:
        return []
    flows = map_rows(circuit, params, x, _flows, width=circuit.num_leaves)
    return [flow[..., : len(circuit.nodes_of(index))] for index, flow in enumerate(flows)]


@compiled()
def _flows(plan: Plan, params: Params, rows: Chunk) -> Any:
    plan, params = ready(plan, params, rows)

    def visit(weights: Weights, tile: Tile) -> list[Array]:
        flows, _ = leaf_flows(plan, weights, tile)
        return [each.leaf_flows(flows) for each in plan.families]

    return each_row(plan, params, rows, visit)


@compiled()
def input_flows(plan: Plan, params: Params, rows: Chunk) -> Any:
    """A kernel: for each column, the probability that a row's induced tree has its `Input`; and the log-value."""
    plan, params = ready(plan, params, rows)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        flows, log_value = leaf_flows(plan, weights, tile)
        return of_inputs(plan, flows, tile), log_value

    return each_row(plan, params, rows, visit)


def of_inputs(plan: Plan, flows: Array, tile: Tile) -> Array:
    inputs = plan.families[-1]
    return add_at(jnp.zeros_like(tile.x), inputs.variable, inputs.leaf_flows(flows))
