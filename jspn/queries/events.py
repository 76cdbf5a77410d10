"""The probability that variables lie in intervals or sets."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.plan import Plan, Weights
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params
from jspn.model.untying import untied
from jspn.queries.evidence import ask, evidence_rows
from jspn.queries.intervals import Event
from jspn.queries.intervals import Interval as Interval
from jspn.queries.likelihood import PerRow, log_ratio
from jspn.queries.restriction import Bounds, Restriction
from jspn.queries.soft import takes_soft


@takes_soft()
def event_log_prob(circuit: Circuit, params: Params, event: Mapping[Any, Any], evidence: Rows | None = None) -> PerRow:
    """log P(event | evidence), as (rows,), or a scalar for no evidence or one row.

    ``event`` maps variables, by position or name, to an `Interval`, or for a discrete variable to
    a value or a list or set of values or labels. It holds where all of them do. An adaptive
    column takes values too, and bounds may be dates or amounts where the column has those.

    >>> model = jspn.build(jspn.Product([jspn.Gaussian(0, 0, 1), jspn.Categorical(1, [0.2, 0.3, 0.5])]))
    >>> print(f"{np.exp(jspn.event_log_prob(*model, {0: jspn.Interval(low=0), 1: {1, 2}})):.2f}")
    0.40
    """
    known, parsed = evidence_rows(circuit, params, evidence), Event.of(circuit, event)
    circuit, params = untied(circuit, params)  # an event keeps another part of each of some tied tables
    log_p = ask(circuit, params, known, _event, parsed.bounds)
    agrees = parsed.agrees(known)
    return jax.device_put((jnp if has_tracers(log_p, agrees) else np).where(agrees, log_p, -np.inf))


@compiled()
def _event(plan: Plan, params: Params, rows: Chunk, bounds: Bounds) -> Any:
    """Each leaf at a missing cell gives its mass within the event, instead of all its mass."""
    plan, params = ready(plan, params, rows)
    restriction = Restriction.of(plan, params, bounds)
    tilt = restriction.log_masses(plan, params)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        joint, marginal = (ascend(plan, weights, tile, tilt=each).root for each in (tilt, None))
        log_p = log_ratio(jnp.where(restriction.agrees(tile.x), joint, -jnp.inf), marginal)
        return jnp.where(log_p > 0, 0, log_p), marginal

    return each_row(plan, params, rows, visit, bounds)
