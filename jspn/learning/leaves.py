"""The steps of parametric leaves."""

import jax
import jax.numpy as jnp
from jax import Array

from jspn.compiling import compiled
from jspn.derivatives import quotient, varying_only_if
from jspn.engine.statistics import LeafStatistics, Statistics
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.families import FamilyArrays, constrained_leaves, families_of
from jspn.model.params import Params, widened

MIN_WEIGHT = 1e-30  # a leaf that saw less than this keeps its parameters


def maximize_leaves(
    circuit: Circuit, params: Params, statistics: Statistics, smoothing: float = 0.0
) -> dict[str, Arrays]:
    """The maximum-likelihood step of every parametric leaf, as the new ``Params.leaves``.

    >>> normal = jspn.build(jspn.Gaussian(0, 0.0, 1.0))
    >>> statistics = jspn.expected_counts(*normal, [[1.0], [3.0]])
    >>> jspn.maximize_leaves(*normal, statistics)["Gaussian"]["mean"].tolist()
    [2.0]
    """
    families = families_of(circuit)
    return _maximize(families, widened(params), statistics.leaves, smoothing) if families else params.leaves


@compiled()
def _maximize(
    families: tuple[FamilyArrays, ...], params: Params, statistics: dict[str, LeafStatistics], smoothing: Array | float
) -> dict[str, Arrays]:
    leaves = {}
    for each in families:

        def step(p: Arrays, own: LeafStatistics, each: FamilyArrays = each) -> Arrays:
            is_reached, weight = own.weight > MIN_WEIGHT, jnp.maximum(own.weight, MIN_WEIGHT)
            means = {key: quotient(total, weight) for key, total in own.sums.items()}
            best = each.family.maximize(
                *varying_only_if(is_reached, (p, means, weight, jnp.asarray(smoothing, weight.dtype)))
            )
            return {key: jnp.where(is_reached, value, p[key]) for key, value in best.items()}

        p = each.numbers(params.leaves, params.log_weights.dtype)
        leaves[each.name] = params.leaves[each.name] | (
            jax.vmap(step)(p, statistics[each.name]) if params.leaves[each.name] else {}
        )
    return constrained_leaves(families, params._replace(leaves=leaves))
