"""The equivalent circuit with locally normalised weights."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.door.asking import check
from jspn.door.observations import as_evidence
from jspn.door.tracing import as_array, is_refuted
from jspn.engine.operations import edge_values
from jspn.errors import EmptyModelError, StructureError
from jspn.graph.dag import SUM
from jspn.model.circuit import Circuit
from jspn.model.families import families_of, normalized_leaves
from jspn.model.params import Params, in_types_of, widened
from jspn.model.sharing.untying import untied, untying_of
from jspn.model.weights import scaled_to_one
from jspn.runtime.programs import program_of

TIE_TOLERANCE = 1e-4


def normalize(circuit: Circuit, params: Params) -> Params:
    """The same distribution with weights that add up to 1 at every sum node and table.

    w′ᵢⱼ = wᵢⱼ fⱼ(1) / Σₖ wᵢₖ fₖ(1), in one upward pass. If that would give tied sums different weights, it
    is an error, or NaN where it is traced; `untie` first. So it is if f(1) is 0. The sums of a network have
    no weights of their own, so it is returned as it is if its tables are conditional distributions, and else refused.

    >>> np.exp(jspn.normalize(*jspn.build(jspn.Categorical(0, [1, 3]))).log_weights).round(2).tolist()
    [0.25, 0.75]
    """
    check(circuit, params)
    if circuit.has_network:
        return _of_network(circuit, params)
    return _with_ties(circuit, params) if circuit.has_ties else _normalize(circuit, params)


def _of_network(circuit: Circuit, params: Params) -> Params:
    assert circuit.shared is not None
    log_weights = scaled_to_one(circuit, widened(params).log_weights)
    is_normalized = (abs(jnp.exp(log_weights) - jnp.exp(params.log_weights)) <= TIE_TOLERANCE).all()
    is_normalized &= all(layout is None or layout.is_conditional for layout in circuit.shared.layouts)
    if is_refuted(is_normalized):
        raise StructureError(
            "the sums of this network read its tables, which cannot normalise them. Use jspn.untie first; or leave "
            "it, since every query takes weights that are not normalised. To scale the rows of a Bayesian network's "
            "tables to 1, which changes its distribution, use jspn.constrain."
        )
    leaves = normalized_leaves(families_of(circuit), widened(params))
    return in_types_of(params, Params(jnp.where(is_normalized, log_weights, jnp.nan), leaves))


def _with_ties(circuit: Circuit, params: Params) -> Params:
    untying, result = untying_of(circuit, True), _normalize(*untied(circuit, params, keep_tables=True))
    is_sum = np.repeat(circuit.graph.kind == SUM, untying.circuit.weight_counts)
    source = untying.source[:, 0]
    log_weights = jnp.asarray(params.log_weights).at[source[is_sum]].set(result.log_weights[is_sum])
    is_apart = is_sum & (abs(jnp.exp(log_weights[source]) - jnp.exp(result.log_weights)) > TIE_TOLERANCE)
    if is_refuted(~is_apart.any()):
        node = int(np.searchsorted(untying.circuit.weight_offsets, int(is_apart.argmax()), "right")) - 1
        raise StructureError(
            f"{circuit.where(node)} is tied to a sum that would need other weights to be normalised. Use "
            "jspn.untie first; or leave it, since every query takes weights that are not normalised."
        )
    first_rows = {name: np.unique(rows, return_index=True)[1] for name, rows in untying.rows.items()}
    leaves = {name: jax.tree.map(itemgetter(rows), result.leaves[name]) for name, rows in first_rows.items()}
    return Params(
        jnp.where(is_apart.any(), jnp.nan, scaled_to_one(circuit, log_weights)).astype(log_weights.dtype), leaves
    )


def _normalize(circuit: Circuit, params: Params) -> Params:
    edges, log_partition = _edge_values(program_of(circuit), params, as_evidence(None, circuit.schema))
    is_empty = as_array(log_partition) == -np.inf
    if is_refuted(~is_empty):
        raise EmptyModelError
    log_weights = _nan_if(is_empty, scaled_to_one(circuit, edges, widened(params).log_weights))
    return in_types_of(params, Params(log_weights, normalized_leaves(families_of(circuit), widened(params))))


@compiled()
def _nan_if(condition: AnyArray, log_weights: Array) -> Array:
    return jnp.where(condition, jnp.nan, log_weights)


_edge_values = compiled()(edge_values)
