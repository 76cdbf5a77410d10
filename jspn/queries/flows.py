"""The posterior probability of each parametric leaf."""

from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.asking import each_row, observed
from jspn.engine.operations import flows
from jspn.engine.posterior import Posterior
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.program import Program


def family_flows(circuit: Circuit, params: Params, x: Rows | None) -> list[AnyArray]:
    """(rows, leaves) for each family, or (leaves,) for one row."""
    if not circuit.leaf_sets:
        return []
    rows = observed(circuit, params, x)
    return list(map(rows.on_leading_axes, each_row(_flows, circuit, params, rows, width=circuit.num_leaves)))


@compiled()
def _flows(program: Program, params: Params, evidence: Evidence) -> list[Array]:
    return flows(program, params, evidence, Posterior.family_flows).answers
