"""The most probable explanation: the modes of the best induced tree's leaves, or of a single cell's posterior."""

from jax import Array

from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.answers import handed_back, modes_of
from jspn.door.asking import Cells, ask, observed
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.operations import decode
from jspn.engine.results import EVERYWHERE
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.program import Program
from jspn.queries.lone_gaps import with_modes_of_lone_gaps
from jspn.tracing import compiled


def mpe(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """The most probable explanation: ``evidence`` with its NaNs filled in.

    A row with a single missing cell gets that cell's most probable value. For several, max-product finds the best
    pair of a row and an induced tree. That row is the most probable one if the circuit `is_deterministic`.
    Otherwise it is an approximation, since the problem is NP-hard; `most_probable` searches for the exact answer,
    but cannot be traced.

    >>> jspn.mpe(circuit, params, [[1, np.nan], [np.nan, 0]]).tolist()
    [[1.0, 1.0], [0.0, 0.0]]
    """
    rows, schema = observed(circuit, params, evidence), circuit.schema
    codes = ask(_best_rows, circuit, params, rows, width=len(schema))
    codes = with_modes_of_lone_gaps(circuit, params, rows, codes)
    cells = modes_of(schema, codes, rows.cells)
    return handed_back(schema, rows.on_leading_axes(cells))


@compiled()
def _best_rows(program: Program, params: Params, evidence: Evidence) -> tuple[Array, Array]:
    return decode(program, params, evidence, InducedTrees.modes, EVERYWHERE)
