"""Quantiles of every variable under evidence."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.columns.from_leaves import table_sizes
from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.derivatives import quotient
from jspn.engine.indexing import take
from jspn.engine.leaves.families import FamilyLeaves, each_cell
from jspn.engine.plan import Plan, Weights
from jspn.engine.sweeps import each_row, leaf_flows, ready
from jspn.engine.tiles import Tile
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params, default_float
from jspn.queries.evidence import Cells, as_cells, ask, evidence_rows, from_bins
from jspn.queries.moments import LeafMoments
from jspn.queries.soft import takes_soft

HALVINGS = 48
SLACK = 1e-6  # of q, so that rounding does not carry a quantile past a step that reaches q exactly


@takes_soft(variable_axes=1)
def quantile(circuit: Circuit, params: Params, q: float, evidence: Rows | None = None) -> Cells:
    """The least value x with P(Xᵥ ≤ x | evidence) ≥ q, for 0 < q < 1, shaped as `mean`.

    Categories count as their codes. Observed cells come back unchanged.

    >>> normal = jspn.build(jspn.Gaussian(0, 10, 2))
    >>> print(f"{jspn.quantile(*normal, 0.975)[0]:.2f}")
    13.92
    """
    if np.ndim(q) or not (has_tracers(q) or 0 < q < 1):
        raise ValueError(f"q must be one number between 0 and 1, not {q!r}; use jax.vmap for many")
    known = evidence_rows(circuit, params, evidence)
    size = max(int(table_sizes(circuit.graph, circuit.argument, circuit.num_variables).max()), 1)
    require_array("the distribution of every variable", (circuit.num_variables, size))
    level = jnp.asarray(q, default_float()) if has_tracers(q) else np.asarray(q, default_float())
    found = ask(circuit, params, known, partial(_quantiles, size=size), level, shape=(2, circuit.num_variables))
    cells, shares = as_cells(circuit, found[..., 0, :], known), found[..., 1, :]
    return from_bins(circuit, cells, known, lambda index, bins, code: bins.quantile(code, shares[..., index]))


@compiled("size")
def _quantiles(plan: Plan, params: Params, rows: Chunk, q: Array, size: int) -> Any:
    """For each variable the quantile, and for a table the share of that value's probability that reaches q."""
    plan, params = ready(plan, params, rows)
    q = q.astype(params.log_weights.dtype)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        flows, log_value = leaf_flows(plan, weights, tile)
        probs = plan.tables.distributions(params.log_weights, flows, size)  # (variables, values, rows)
        below = jnp.cumsum(probs, axis=1)
        if plan.families:
            value = _by_bisection(plan, params, flows, below, q)
        else:
            value = (below < q * (1 - SLACK) * below[:, -1:]).sum(1).astype(q.dtype)
        place = jnp.clip(value, 0, size - 1).astype(jnp.int32)[:, None]
        own, up_to = (jnp.take_along_axis(each, place, 1)[:, 0] for each in (probs, below))
        share = jnp.clip(quotient(q * below[:, -1] - (up_to - own), own), SLACK, 1 - SLACK)
        return jnp.stack([jnp.where(jnp.isnan(tile.x), value, tile.x), share]), log_value

    return each_row(plan, params, rows, visit, q)


def _by_bisection(plan: Plan, params: Params, flows: Array, of_tables: Array, q: Array) -> Array:
    is_discrete = plan.is_discrete[:, None]

    def below(x: Array) -> Array:
        def of_leaves(each: FamilyLeaves, leaf: Array) -> Array:
            p = {key: take(array, leaf) for key, array in each.numbers(params.leaves, x.dtype).items()}
            return jnp.exp(each_cell(each.family.log_tails, p, take(x, take(each.variable, leaf)))[0])

        place = jnp.clip(x, 0, of_tables.shape[1] - 1).astype(jnp.int32)[:, None]
        total = jnp.where(x < 0, 0, jnp.take_along_axis(of_tables, place, 1)[:, 0])
        for each in plan.families:
            total = each.add_average(total, flows, partial(of_leaves, each))
        return total

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        is_past = jnp.where(is_discrete, q * (1 - SLACK), q) <= below(jnp.where(is_discrete, jnp.floor(middle), middle))
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    leaves = LeafMoments.of(plan, params, (None, None))
    mean = leaves.posterior_mean(plan, flows)
    # By Chebyshev's inequality the quantile lies within this reach of the mean.
    reach = jnp.sqrt(leaves.posterior_variance(plan, flows, mean) / jnp.minimum(q, 1 - q)) + is_discrete.astype(q.dtype)
    x = lax.stop_gradient(lax.fori_loop(0, HALVINGS, halve, lax.stop_gradient((mean - reach, mean + reach)))[1])
    moved = x = jnp.where(is_discrete, jnp.floor(x), x)
    for _ in range(2):  # Newton's steps, kept only for their derivatives, which are then exact to second order
        level, density = jax.jvp(below, (moved,), (jnp.where(is_discrete, 0, jnp.ones_like(x)),))
        step = quotient(q - level, density)
        moved += step - lax.stop_gradient(step)
    return jnp.where(is_discrete, x, moved)
