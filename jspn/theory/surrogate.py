"""The concave lower bound that CCCP maximises."""

from jax import Array

from jspn.arrays import AnyArray
from jspn.data.batch import Rows
from jspn.derivatives import times
from jspn.door.observations import as_evidence
from jspn.door.rows import flat_batch
from jspn.engine.distributions import Leaves
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.queries.counts import expected_counts
from jspn.queries.flows import family_flows
from jspn.queries.likelihood import log_partition
from jspn.runtime.programs import program_of


def surrogate(circuit: Circuit, params: Params, anchor: Params, batch: Rows) -> Array:
    """f̂(y, z) = f₁(z) + ∇f₁(z)ᵀ(y − z) − log f(1 | y), with y = ``params`` and z = ``anchor``.

    f₁ is the mean of log f(x), which is convex in the log-weights. So f̂ is at most `objective`,
    equals it at y = z, and is concave in y. For parametric leaves the linear term becomes the
    change in their log-densities, weighted by their flows, as in EM.

    >>> rows = [[1, 1], [0, 1]]
    >>> new = jspn.cccp(circuit, smoothing=0).update(params, rows)
    >>> bool(jspn.objective(circuit, params, rows) < jspn.surrogate(circuit, new, params, rows))
    True
    """
    partition = log_partition(circuit, params)
    params, anchor = widened(params), widened(anchor)
    statistics = expected_counts(circuit, anchor, batch)
    total = statistics.log_value + _weighted_change(statistics.counts, params.log_weights, anchor.log_weights)
    if circuit.leaf_sets:
        flows = family_flows(circuit, anchor, flat_batch(batch, circuit.variables).x)
        rows, program = as_evidence(batch, circuit.schema), program_of(circuit)
        for layer, flow in zip(program.families, flows, strict=True):
            cells = rows.as_floats(total.dtype).T
            new, old = (Leaves.of(program, own).family_values(layer, cells) for own in (params, anchor))
            total += _weighted_change(flow.T * rows.weight[None].astype(flow.dtype), new, old)
    return total / statistics.total_weight - partition


def _weighted_change(weight: AnyArray, new: Array, old: Array) -> Array:
    return times(weight, new - old).sum()
