"""The steps of parametric leaves."""

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.families import FamilyLeaves, LeafStatistics
from jspn.engine.kernels import Statistics
from jspn.engine.planner.layout import plan_of
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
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
    families = plan_of(circuit).families
    return _maximize(families, params, statistics.leaves, smoothing) if families else params.leaves


def constrain(circuit: Circuit, params: Params) -> Params:
    """Lifts variances to their floors. The rules and `optimizer` do so after every step.

    >>> normal = jspn.build(jspn.Gaussian(0, 0.0, 1.0))
    >>> collapsed = jax.tree.map(lambda p: p - 50, normal.params)
    >>> print(f"{np.exp(jspn.constrain(normal.circuit, collapsed).leaves['Gaussian']['log_std'][0]):.4f}")
    0.0001
    """
    families = plan_of(circuit).families
    return params._replace(leaves=_constrain(families, params)) if families else params


@compiled()
def _constrain(families: tuple[FamilyLeaves, ...], params: Params) -> dict[str, Arrays]:
    return {
        each.name: params.leaves[each.name]
        | jax.vmap(each.family.constrain)(each.numbers(params.leaves, params.log_weights.dtype))
        for each in families
    }


@compiled()
def _maximize(
    families: tuple[FamilyLeaves, ...], params: Params, statistics: dict[str, LeafStatistics], smoothing: Array | float
) -> dict[str, Arrays]:
    leaves = {}
    for each in families:

        def step(p: Arrays, own: LeafStatistics, each: FamilyLeaves = each) -> Arrays:
            means = {key: total / jnp.maximum(own.weight, MIN_WEIGHT) for key, total in own.sums.items()}
            best = each.family.maximize(p, means, own.weight, jnp.asarray(smoothing, own.weight.dtype))
            return {key: jnp.where(own.weight > MIN_WEIGHT, value, p[key]) for key, value in best.items()}

        p = each.numbers(params.leaves, params.log_weights.dtype)
        leaves[each.name] = params.leaves[each.name] | (
            jax.vmap(step)(p, statistics[each.name]) if params.leaves[each.name] else {}
        )
    return _constrain(families, params._replace(leaves=leaves))
