"""The posterior probability of each parametric leaf."""

from typing import Any

from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.feed import map_rows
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
    flows, single = map_rows(circuit, params, x, _flows, width=circuit.num_leaves)
    flows = [flow[:, : len(circuit.nodes_of(index))] for index, flow in enumerate(flows)]
    return [flow[0] if single else flow for flow in flows]


@compiled()
def _flows(plan: Plan, params: Params, rows: Chunk) -> Any:
    plan, params = ready(plan, params, rows)

    def visit(weights: Weights, tile: Tile) -> list[Array]:
        flows, _ = leaf_flows(plan, weights, tile)
        return [each.leaf_flows(flows) for each in plan.families]

    return each_row(plan, params, rows, visit)
