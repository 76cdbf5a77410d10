"""The equivalent circuit with locally normalised weights."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.engine.dense import DenseSums
from jspn.engine.indexing import take
from jspn.engine.passes import leaf_values, upward
from jspn.engine.plan import Plan
from jspn.engine.planner.layout import plan_of
from jspn.engine.sweeps import ready
from jspn.engine.tiles import Tile
from jspn.errors import EmptyModelError, StructureError
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params, check, in_types_of, widened
from jspn.model.untying import untied, untying_of
from jspn.model.weights import scaled_to_one

TIE_TOLERANCE = 1e-4


def normalize(circuit: Circuit, params: Params) -> Params:
    """The same distribution with weights that add up to 1 at every sum node and table.

    w′ᵢⱼ = wᵢⱼ fⱼ(1) / Σₖ wᵢₖ fₖ(1), in one upward pass. If that would give tied sums different weights, it
    is an error, or NaN where it is traced; `untie` first. So it is if f(1) is 0.

    >>> np.exp(jspn.normalize(*jspn.build(jspn.Categorical(0, [1, 3]))).log_weights).round(2).tolist()
    [0.25, 0.75]
    """
    check(circuit, params)
    return _with_ties(circuit, params) if circuit.has_ties else _normalize(circuit, params)


def _with_ties(circuit: Circuit, params: Params) -> Params:
    untying, result = untying_of(circuit, True), _normalize(*untied(circuit, params, keep_tables=True))
    log_weights = result.log_weights[np.unique(untying.source, return_index=True)[1]]
    is_apart = abs(jnp.exp(log_weights[untying.source]) - jnp.exp(result.log_weights)) > TIE_TOLERANCE
    if not has_tracers(is_apart) and is_apart.any():
        node = int(np.searchsorted(untying.circuit.weight_offsets, int(is_apart.argmax()), "right")) - 1
        raise StructureError(
            f"{circuit.where(node)} is tied to a sum that would need other weights to be normalised. Use "
            "jspn.untie first; or leave it, since every query takes weights that are not normalised."
        )
    first_rows = {name: np.unique(rows, return_index=True)[1] for name, rows in untying.rows.items()}
    leaves = {name: jax.tree.map(itemgetter(rows), result.leaves[name]) for name, rows in first_rows.items()}
    return Params(jnp.where(is_apart.any(), jnp.nan, log_weights), leaves)


def _normalize(circuit: Circuit, params: Params) -> Params:
    masses, is_empty = _edge_masses(plan_of(circuit), params)
    log_weights = scaled_to_one(circuit, masses.log_weights, widened(params).log_weights)
    if has_tracers(is_empty):
        log_weights = jnp.where(is_empty, jnp.nan, log_weights)
    elif is_empty:
        raise EmptyModelError
    return in_types_of(params, Params(log_weights, masses.leaves))


@compiled()
def _edge_masses(plan: Plan, params: Params) -> tuple[Params, Array]:
    """log wᵢⱼ fⱼ(1) for every edge, with the parametric leaves normalised; and whether f(1) is 0."""
    count, (plan, params) = len(params.log_weights), ready(plan, params)
    log_weights, weights = params.log_weights, plan.weights(params)
    unknown = jnp.full_like(log_weights, jnp.nan, shape=(len(plan.size), 1))
    tile = Tile(unknown, jnp.ones(1), jnp.zeros(1, bool), None, jnp.array(0))
    ascent = upward(plan, weights, leaf_values(plan, weights, tile))
    terms = ascent.board[:, 0]
    masses = log_weights.at[plan.weight].set(take(terms, plan.weight_term))
    for stage in (stage for run in plan.runs for stage in run):
        if isinstance(stage.sums, DenseSums):
            steps, blocks, _, k = stage.sums.weight.shape
            lines = stage.start[:, None] + jnp.arange(stage.sums.num_terms, dtype=jnp.int32)[None]
            own = stage.sums.children(take(terms, lines).reshape(-1, 1)).reshape(steps, blocks, 1, k)
            masses = masses.at[stage.sums.weight].add(own, mode="drop")  # padding is out of range
    leaves = {each.name: each.normalized(params.leaves, masses.dtype) for each in plan.families}
    return Params(plan.circuit_weights(masses, count), leaves), ascent.root[0] == -jnp.inf
