"""The steps of parametric leaves."""

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.kernels import Statistics
from jspn.engine.leaves.families import LeafStatistics
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.families import FamilyArrays, constrained_leaves, families_of
from jspn.model.params import Params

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
    return _maximize(families, params, statistics.leaves, smoothing) if families else params.leaves


@compiled()
def _maximize(
    families: tuple[FamilyArrays, ...], params: Params, statistics: dict[str, LeafStatistics], smoothing: Array | float
) -> dict[str, Arrays]:
    leaves = {}
    for each in families:

        def step(p: Arrays, own: LeafStatistics, each: FamilyArrays = each) -> Arrays:
            means = {key: total / jnp.maximum(own.weight, MIN_WEIGHT) for key, total in own.sums.items()}
            best = each.family.maximize(p, means, own.weight, jnp.asarray(smoothing, own.weight.dtype))
            return {key: jnp.where(own.weight > MIN_WEIGHT, value, p[key]) for key, value in best.items()}

        p = each.numbers(params.leaves, params.log_weights.dtype)
        leaves[each.name] = params.leaves[each.name] | (
            jax.vmap(step)(p, statistics[each.name]) if params.leaves[each.name] else {}
        )
    return constrained_leaves(families, params._replace(leaves=leaves))
