"""The probability of a single concrete row, in one call with no padding. It is what an interactive user asks most."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.checks import encode_cells
from jspn.data.evidence import MISSING_CODE, Evidence
from jspn.engine.operations import values
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.program import Program
from jspn.runtime.programs import program_of
from jspn.tables.observations import Observations
from jspn.tracing import AnyArray, compiled


def beside_partition(circuit: Circuit, params: Params, row: Observations) -> tuple[Array, np.ndarray]:
    """log p(x), on the axes that the row was given on; and log f(1)."""
    cells, log_factors = encode_cells(circuit.schema, np.asarray(row.cells), default_float())
    both = np.full((2, cells.shape[1]), MISSING_CODE if cells.dtype.kind == "i" else np.nan, cells.dtype)
    both[:1] = cells
    log_prob, log_partition = _beside_partition(program_of(circuit), params, both, log_factors, axes=row.leading)
    return log_prob, np.asarray(log_partition)


@compiled("axes")
def _beside_partition(
    program: Program, params: Params, cells: AnyArray, log_factors: AnyArray | None, *, axes: tuple[int, ...]
) -> tuple[Array, Array]:
    log_value, log_partition = values(program, params, Evidence(cells, jnp.ones(2)))
    log_prob = log_value - log_partition + (0 if log_factors is None else log_factors.astype(log_value.dtype).sum())
    return log_prob.reshape(axes), log_partition
