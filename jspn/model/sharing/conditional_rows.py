"""Keeps each row of a Bayesian network's tables a distribution.

The sums of a compiled network read the entries as they are. If a row missed 1, the circuit would be a Markov network,
in which a child's table changes the marginal of its parents. So training reads every row as normalised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.graph.ragged import offsets_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params, in_types_of, precision_of
from jspn.model.segments import Segments, Stretch

ROUNDING = 16  # in machine epsilons: a row that misses 1 by less is left as it is, so a frozen table keeps its bits


def has_conditional_rows(circuit: Circuit) -> bool:
    """Whether the circuit is a Bayesian network, or a mixture with one."""
    return circuit.shared is not None and any(each and each.is_conditional for each in circuit.shared.layouts)


def conditional_entries(circuit: Circuit) -> np.ndarray:
    """Marks the ``log_weights`` that are entries of a conditional table."""
    assert circuit.shared is not None
    is_conditional = [layout is not None and layout.is_conditional for layout in circuit.shared.layouts]
    return np.append(np.zeros(circuit.weight_offsets[-1], bool), np.repeat(is_conditional, circuit.shared.lengths))


def row_totals(circuit: Circuit, values: np.ndarray) -> np.ndarray:
    """For values in the places of ``log_weights``, the sum of each row or other distribution, at all of its entries."""
    lengths = circuit.distribution_lengths
    return np.repeat(np.add.reduceat(values, offsets_of(lengths)[:-1]), lengths)


def with_normalized_rows(circuit: Circuit, params: Params) -> Params:
    """The parameters, with each row of a conditional table scaled to add up to 1."""
    if not has_conditional_rows(circuit):
        return params
    log_weights = _normalized(_Rows.of(circuit), params.log_weights.astype(precision_of(params)))
    return in_types_of(params, params._replace(log_weights=log_weights))


def through_normalization(circuit: Circuit, params: Params, gradient: Params) -> Params:
    """The chain rule: from a gradient at `with_normalized_rows` to one at ``params``. Each row of it adds up to 0."""
    if not has_conditional_rows(circuit):
        return gradient
    log_weights = params.log_weights.astype(gradient.log_weights.dtype)
    return gradient._replace(log_weights=_pulled_back(_Rows.of(circuit), log_weights, gradient.log_weights))


class _Rows(NamedTuple):
    distributions: Segments  # of all ``log_weights``
    is_conditional: AnyArray  # (weights,)

    @classmethod
    def of(cls, circuit: Circuit) -> "_Rows":
        return circuit.derived_arrays(
            "conditional rows", lambda: cls(Segments.of(circuit.distribution_lengths), conditional_entries(circuit))
        )


@compiled()
def _normalized(rows: _Rows, log_weights: Array) -> Array:
    def log_totals(distributions: Stretch, own: Array) -> Array:
        return distributions.spread(distributions.logsumexp(own))

    log_total = rows.distributions.each(log_totals, log_weights)
    log_total = jnp.where(rows.is_conditional & (log_total > -jnp.inf), log_total, 0)
    # Only the value of a negligible total is dropped. Its derivative is that of any other.
    rounding = jnp.where(abs(log_total) < ROUNDING * jnp.finfo(log_total.dtype).eps, log_total, 0)
    return log_weights - (log_total - jax.lax.stop_gradient(rounding))


@compiled()
def _pulled_back(rows: _Rows, log_weights: Array, gradient: Array) -> Array:
    def less_expected(distributions: Stretch, own: Array, probs: Array) -> Array:
        return own - probs * distributions.spread(distributions.sum(own))

    projected = rows.distributions.each(less_expected, gradient, jnp.exp(_normalized(rows, log_weights)))
    return jnp.where(rows.is_conditional, projected, gradient)
