"""Conditional probabilities."""

from typing import cast

import jax
import numpy as np

from jspn.arrays import array_module
from jspn.data.axes import common_leading_axes
from jspn.data.batch import Rows, Soft
from jspn.door.asking import given_possible, log_ratio, observed
from jspn.door.tracing import on_host
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.queries.likelihood import PerRow, log_value


def conditional_log_prob(circuit: Circuit, params: Params, x: Rows, given: Rows) -> PerRow:
    """log p(x | given) = log p(x, given) − log p(given), with the leading axes of the two, broadcast.

    ``x`` and ``given`` are rows with NaN where they say nothing; either may be a single row. Where
    both have a cell and disagree, the result is −∞.

    >>> print(f"{np.exp(jspn.conditional_log_prob(circuit, params, [np.nan, 1], given=[1, np.nan])):.2f}")
    0.82
    """
    sides = [observed(circuit, params, each) for each in (x, given)]
    leading = common_leading_axes(x=sides[0].leading, given=sides[1].leading)
    xp = array_module(sides)
    asked, known = (
        xp.broadcast_to(each.on_leading_axes(each.cells), (*leading, circuit.num_variables)) for each in sides
    )
    both, disagrees = xp.where(xp.isnan(asked), known, asked), ((asked < known) | (asked > known)).any(-1)
    # The log-likelihoods of soft evidence add up.
    logs = [each.on_leading_axes(each.log_likelihoods) for each in sides if each.log_likelihoods is not None]
    logs = xp.broadcast_arrays(*logs)
    joint = log_value(circuit, params, Soft(sum(logs), both) if logs else both)
    marginal = log_value(circuit, params, cast(Rows, sides[1]))

    joint, marginal = on_host((joint, marginal))
    xp = array_module(joint, marginal)
    joint, marginal = xp.broadcast_arrays(xp.where(disagrees, -np.inf, joint), marginal)
    return jax.device_put(given_possible(circuit, params, log_ratio(joint, marginal), marginal))
