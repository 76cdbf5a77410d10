"""Conditional probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.axes import common_leading_axes
from jspn.data.batch import Rows, Soft, as_batch, is_soft
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import Params, check
from jspn.model.softening import softened
from jspn.queries.evidence import evidence_rows, given_possible
from jspn.queries.likelihood import PerRow, log_ratio, log_value


def conditional_log_prob(circuit: Circuit, params: Params, x: Rows, given: Rows) -> PerRow:
    """log p(x | given) = log p(x, given) − log p(given), with the leading axes of the two, broadcast.

    ``x`` and ``given`` are rows with NaN where they say nothing; either may be a single row. Where
    both have a cell and disagree, the result is −∞.

    >>> print(f"{np.exp(jspn.conditional_log_prob(circuit, params, [np.nan, 1], given=[1, np.nan])):.2f}")
    0.82
    """
    if is_soft(x) or is_soft(given):
        return _of_soft(circuit, params, x, given)
    asked, known = evidence_rows(circuit, params, x), evidence_rows(circuit, params, given)
    common_leading_axes(x=asked.shape[:-1], given=known.shape[:-1])
    xp: Any = jnp if has_tracers(asked, known) else np
    cells, disagrees = _merged(asked, known, xp)
    return _ratio(circuit, params, log_value(circuit, params, cells), log_value(circuit, params, known), disagrees)


def _of_soft(circuit: Circuit, params: Params, x: Rows, given: Rows) -> PerRow:
    """The log-likelihoods of both sides add up."""
    soft, count = softened(circuit), circuit.num_variables
    nothing = np.zeros((count, soft.width))
    asked, known = (soft.rows(each if is_soft(each) else Soft(nothing, as_batch(each).x)).x for each in (x, given))
    check(circuit, params)
    common_leading_axes(x=asked.shape[:-1], given=known.shape[:-1])
    wide = soft.wide.circuit, soft.wide.params(params)
    xp: Any = jnp if has_tracers(asked, known) else np
    asked, other = xp.broadcast_arrays(asked, known)
    values = slice(count, count + len(soft.places))
    cells, disagrees = _merged(asked[..., :count], other[..., :count], xp)
    both = xp.concatenate([cells, asked[..., values] + other[..., values], other[..., values.stop :]], axis=-1)
    return _ratio(circuit, params, log_value(*wide, both), log_value(*wide, known), disagrees)


def _merged(left: Any, right: Any, xp: Any) -> tuple[Any, Any]:
    """The cells of both, and whether a row has two different values for one."""
    left, right = xp.broadcast_arrays(left, right)
    return xp.where(xp.isnan(left), right, left), (~xp.isnan(left) & ~xp.isnan(right) & (left != right)).any(-1)


def _ratio(circuit: Circuit, params: Params, joint: Any, marginal: Any, disagrees: Any) -> PerRow:
    xp: Any = jnp if has_tracers(joint, marginal) else np
    joint, marginal = xp.broadcast_arrays(xp.where(disagrees, -np.inf, joint), marginal)
    return jax.device_put(given_possible(circuit, params, log_ratio(joint, marginal), marginal))
