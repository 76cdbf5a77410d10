"""The probability that variables lie in intervals or sets."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import array_module
from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.asking import ask, log_ratio, observed
from jspn.engine.distributions import Leaves
from jspn.engine.operations import values
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.untying import untied
from jspn.planner.program import Program
from jspn.queries.intervals import Event
from jspn.queries.likelihood import PerRow
from jspn.queries.restriction import Restriction


def event_log_prob(circuit: Circuit, params: Params, event: Mapping[Any, Any], evidence: Rows | None = None) -> PerRow:
    """log P(event | evidence), as (rows,), or a scalar for no evidence or one row.

    ``event`` maps variables, by position or name, to an `Interval`, or for a discrete variable to
    a value or a list or set of values or labels. It holds where all of them do. An adaptive
    column takes values too, and bounds may be dates or amounts where the column has those.

    >>> model = jspn.build(jspn.Product([jspn.Gaussian(0, 0, 1), jspn.Categorical(1, [0.2, 0.3, 0.5])]))
    >>> print(f"{np.exp(jspn.event_log_prob(*model, {0: jspn.Interval(low=0), 1: {1, 2}})):.2f}")
    0.40
    """
    rows, parsed = observed(circuit, params, evidence), Event.of(circuit, event)
    circuit, params = untied(circuit, params)  # an event keeps another part of each of some tied tables
    log_p, agrees = ask(_event, circuit, params, rows, parsed.restriction), parsed.agrees(rows.cells)
    return jax.device_put(rows.on_leading_axes(array_module(log_p, agrees).where(agrees, log_p, -np.inf)))


@compiled()
def _event(program: Program, params: Params, evidence: Evidence, event: Restriction) -> tuple[Array, Array]:
    """Each leaf at a missing cell gives its mass within the event, instead of all its mass."""
    joint = values(program, params, event.applied(Leaves.of(program, params), evidence))
    marginal = values(program, params, evidence)
    log_p = log_ratio(joint, marginal)
    return jnp.where(log_p > 0, 0, log_p), marginal
