"""The posterior probability of each parametric leaf."""

from typing import Any

from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.feed import map_rows
from jspn.engine.kernels import each_row, leaf_flows
from jspn.engine.plan import Plan, Weights
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.params import Params


def family_flows(circuit: Circuit, params: Params, x: Rows) -> list[Any]:
    """(rows, leaves) for each family, or (leaves,) for one row."""
    if not circuit.leaf_sets:
        return []
    flows, single = map_rows(circuit, params, x, _flows, width=circuit.num_leaves)
    return [flow[0] if single else flow for flow in flows]


@compiled()
def _flows(plan: Plan, params: Params, rows: Chunk) -> Any:
    def visit(plan: Plan, params: Params, weights: Weights, tile: Tile) -> list[Array]:
        flows, _ = leaf_flows(plan, params, weights, tile)
        return [each.own(flows) for each in plan.families]

    return each_row(plan, params, rows, visit)
