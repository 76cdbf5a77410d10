"""Conditional probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.batch import Rows
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import Params
from jspn.queries.evidence import evidence_rows, given_possible
from jspn.queries.likelihood import PerRow, log_ratio, log_value


def conditional_log_prob(circuit: Circuit, params: Params, x: Rows, given: Rows) -> PerRow:
    """log p(x | given) = log p(x, given) − log p(given), of shape (rows,).

    ``x`` and ``given`` are rows with NaN where they say nothing; either may be a single row. Where
    both have a cell and disagree, the result is −∞.

    >>> print(f"{np.exp(jspn.conditional_log_prob(circuit, params, [np.nan, 1], given=[1, np.nan])):.2f}")
    0.82
    """
    asked, known = evidence_rows(circuit, params, x), evidence_rows(circuit, params, given)
    if asked.ndim == known.ndim == 2 and len(asked) != len(known) and 1 not in (len(asked), len(known)):
        raise DataError(f"x has {len(asked)} rows, but given has {len(known)}")
    xp: Any = jnp if has_tracers(asked, known) else np
    left, right = xp.broadcast_arrays(asked, known)
    joint, marginal = (
        log_value(circuit, params, xp.where(xp.isnan(left), right, left)),
        log_value(circuit, params, known),
    )
    disagrees = (~xp.isnan(left) & ~xp.isnan(right) & (left != right)).any(-1)
    xp = jnp if has_tracers(joint, marginal) else np
    joint, marginal = xp.broadcast_arrays(xp.where(disagrees, -np.inf, joint), marginal)
    return jax.device_put(given_possible(log_ratio(joint, marginal), marginal))
