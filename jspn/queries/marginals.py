"""The posterior distribution of every variable, from one pass up and down."""

from typing import Annotated

import jax
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.answers import with_observed_values
from jspn.door.asking import ask, observed
from jspn.engine.operations import flows
from jspn.engine.posterior import Posterior
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.program import Program


def marginals(
    circuit: Circuit, params: Params, evidence: Rows | None = None
) -> Annotated[Array, "rows variables values"]:
    """p(Xᵥ = k | evidence) for all variables and values: the leaves, averaged by their flows.

    Returns:
        (rows, variables, largest domain), padded with 0, and NaN for a variable with no finite
        domain. No evidence, or one row, drops the first axis.

    >>> np.round(jspn.marginals(circuit, params, [1, np.nan]).tolist(), 2).tolist()
    [[0.0, 1.0], [0.18, 0.82]]
    """
    rows, schema = observed(circuit, params, evidence), circuit.schema
    posterior = ask(_marginals, circuit, params, rows, width=len(schema) * schema.largest_domain)
    if schema.codebooks or rows.log_likelihoods is not None:  # the engine does not see these cells as they were given
        posterior = with_observed_values(schema.num_values, posterior, rows.cells)
    return jax.device_put(rows.on_leading_axes(posterior))


@compiled()
def _marginals(program: Program, params: Params, evidence: Evidence) -> tuple[AnyArray, Array]:
    found = flows(program, params, evidence, Posterior.over_values)
    cells = evidence.as_floats(found.answers.dtype)
    return with_observed_values(program.num_values, found.answers, cells), found.log_values
