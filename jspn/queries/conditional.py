"""Conditional probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import Params
from jspn.queries.evidence import evidence_rows, given_possible
from jspn.queries.likelihood import log_ratio, log_value


def conditional_log_prob(circuit: Circuit, params: Params, x: Any, given: Any) -> Array:
    """log p(x | given) = log p(x, given) − log p(given), of shape (rows,).

    ``x`` and ``given`` are rows with NaN where they say nothing; either may be a single row. Where
    both have a cell and disagree, the result is −∞.

    >>> print(f"{np.exp(jspn.conditional_log_prob(circuit, params, [np.nan, 1], given=[1, np.nan])):.2f}")
    0.82
    """
    x, given = evidence_rows(circuit, params, x), evidence_rows(circuit, params, given)
    if x.ndim == given.ndim == 2 and len(x) != len(given) and 1 not in (len(x), len(given)):
        raise DataError(f"x has {len(x)} rows, but given has {len(given)}")
    xp: Any = jnp if has_tracers(x, given) else np
    left, right = xp.broadcast_arrays(x, given)
    joint, marginal = (
        log_value(circuit, params, xp.where(xp.isnan(left), right, left)),
        log_value(circuit, params, given),
    )
    disagrees = (~xp.isnan(left) & ~xp.isnan(right) & (left != right)).any(-1)
    xp = jnp if has_tracers(joint, marginal) else np
    joint, marginal = xp.broadcast_arrays(xp.where(disagrees, -np.inf, joint), marginal)
    return jax.device_put(given_possible(log_ratio(joint, marginal), marginal))
