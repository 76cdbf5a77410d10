"""The most probable explanation: the modes of the best induced tree's leaves, or of a single cell's posterior."""

from contextlib import suppress

import numpy as np
from jax import Array

from jspn.arrays import AnyArray, array_module
from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.answers import handed_back, modes_of
from jspn.door.asking import Cells, ask, observed
from jspn.door.observations import Observations
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.operations import decode
from jspn.engine.results import EVERYWHERE
from jspn.errors import DataError
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.program import Program
from jspn.queries.lone_gaps import LeavesByVariable, codes_of_lone_gaps, leaves_by_variable, with_lone_gaps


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
    if array_module(rows.cells) is np:
        codes = _codes_of_known_rows(circuit, params, rows)
    else:
        codes = ask(_best_rows_and_modes, circuit, params, rows, leaves_by_variable(circuit, rows), width=len(schema))
    cells = modes_of(schema, codes, rows.cells)
    return handed_back(schema, rows.on_leading_axes(cells))


def _codes_of_known_rows(circuit: Circuit, params: Params, rows: Observations) -> AnyArray:
    """Each row takes only the pass that it needs, and a pass that no row needs is not compiled."""
    require_array("the answer", rows.cells.shape)
    is_gap, width = np.isnan(rows.cells), rows.cells.shape[1]
    is_lone = np.count_nonzero(is_gap, axis=1) == 1
    if is_lone.any():
        # An error would count the rows of one pass. Max-product meets it again below, and names the user's row.
        with suppress(DataError):
            return _codes_by_two_passes(circuit, params, rows, is_gap, is_lone)
    return ask(_best_rows, circuit, params, rows, width=width)


def _codes_by_two_passes(
    circuit: Circuit, params: Params, rows: Observations, is_gap: np.ndarray, is_lone: np.ndarray
) -> AnyArray:
    if len(is_lone) == 1:
        return codes_of_lone_gaps(circuit, params, rows, batch=1)
    lone, others = np.flatnonzero(is_lone), np.flatnonzero(~is_lone)
    lone = lone[np.argsort(is_gap[lone].argmax(1), kind="stable")]
    parts = [codes_of_lone_gaps(circuit, params, rows.only(lone), batch=None)]
    if len(others):
        parts.append(ask(_best_rows, circuit, params, rows.only(others), width=is_gap.shape[1]))
    position = np.empty(len(is_lone), int)
    position[np.concatenate([lone, others])] = np.arange(len(is_lone))
    return array_module(parts).concatenate(parts).take(position, axis=0)


@compiled()
def _best_rows_and_modes(
    program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable
) -> tuple[Array, Array]:
    codes, log_values = _best_rows(program, params, evidence)
    return with_lone_gaps(program, params, evidence, by_variable, codes), log_values


@compiled()
def _best_rows(program: Program, params: Params, evidence: Evidence) -> tuple[Array, Array]:
    return decode(program, params, evidence, InducedTrees.modes, EVERYWHERE)
