"""The posterior distribution of every variable, from one pass up and down."""

from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.batch import Rows, is_soft
from jspn.data.chunk import Chunk
from jspn.engine.indexing import take
from jspn.engine.leaves.families import each_cell
from jspn.engine.plan import Plan, Weights
from jspn.engine.planner.layout import fits_standard
from jspn.engine.sweeps import each_row, leaf_flows, ready
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers, is_eager
from jspn.model.domains import with_finite_domains
from jspn.model.params import Params, check
from jspn.model.softening import softened
from jspn.queries.evidence import ask, evidence_rows
from jspn.queries.flows import input_flows

SHARED_SIZE = 8  # small circuits compute at least this many values, so that they share compiled code


def marginals(
    circuit: Circuit, params: Params, evidence: Rows | None = None
) -> Annotated[Array, "rows variables values"]:
    """p(Xᵥ = k | evidence) for all variables and values: the leaves, averaged by their flows.

    Returns:
        (rows, variables, largest domain), padded with 0, and NaN for a variable with no finite
        domain. No evidence, or one row, drops the first axis.

    >>> np.round(jspn.marginals(circuit, params, [1, np.nan]).tolist(), 2).tolist()
    [[0.0, 1.0], [0.18, 0.82]]
    """
    if is_soft(evidence):
        return _given_soft(circuit, params, evidence)
    known, circuit = evidence_rows(circuit, params, evidence), with_finite_domains(circuit)
    posterior = coded_marginals(circuit, params, known)
    return jax.device_put(_of_values(circuit, posterior, known) if circuit.schema.bins else posterior)


def coded_marginals(circuit: Circuit, params: Params, evidence: Rows) -> Any:
    """As `marginals`, but of an adaptive column's bins."""
    size = largest_domain(circuit)
    computed = max(size, SHARED_SIZE) if is_eager() and fits_standard(circuit) else size
    return ask(circuit, params, evidence, partial(_marginals, size=computed), shape=(circuit.num_variables, size))


def largest_domain(circuit: Circuit) -> int:
    return max(variable.coded.size or 1 for variable in circuit.variables)


def _given_soft(circuit: Circuit, params: Params, evidence: Rows | None) -> Array:
    """They are the flows of its inputs."""
    check(circuit, params)
    soft, count = softened(circuit), circuit.num_variables
    wide = soft.wide.circuit
    flows = ask(wide, soft.wide.params(params), soft.rows(evidence).x, input_flows, shape=(wide.num_variables,))
    xp: Any = jnp if has_tracers(flows) else np
    others = xp.broadcast_to(xp.asarray([0, np.nan], flows.dtype), (*flows.shape[:-1], 2))
    column = np.repeat(np.where(soft.sizes > 0, -2, -1), soft.width)  # of `others`, for what has no input
    column[soft.places] = count + np.arange(len(soft.places))
    return jax.device_put(xp.concatenate([flows, others], axis=-1)[..., column.reshape(count, -1)])


def _of_values(circuit: Circuit, posterior: Any, known: Any) -> Any:
    xp: Any = jnp if has_tracers(posterior) else np
    values = np.arange(max(variable.size or 1 for variable in circuit.variables))
    padding = [(0, 0)] * (posterior.ndim - 1) + [(0, len(values))]
    columns = list(xp.moveaxis(xp.pad(posterior, padding)[..., : len(values)], -2, 0))
    for index, bins in circuit.schema.bins.items():
        (codes, log_factors), size = bins.locate(values), circuit.variables[index].size
        factors = np.where(values < size, np.exp(log_factors), 0) if size else np.full(len(values), np.nan)
        probs, cell = posterior[..., index, codes.astype(int)], known[..., index, None]
        probs *= xp.broadcast_to(factors.astype(probs.dtype), probs.shape)
        is_value = xp.broadcast_to(cell, probs.shape) == xp.broadcast_to(values.astype(cell.dtype), probs.shape)
        columns[index] = xp.where(xp.isnan(cell) | (size is None), probs, is_value.astype(probs.dtype))
    return xp.stack(columns, axis=-2)


@compiled("size")
def _marginals(plan: Plan, params: Params, rows: Chunk, size: int) -> Any:
    plan, params = ready(plan, params, rows)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        flows, log_value = leaf_flows(plan, weights, tile)
        posterior, values = (
            plan.tables.distributions(params.log_weights, flows, size),
            jnp.arange(size, dtype=flows.dtype),
        )
        for each in (each for each in plan.families if each.family.kind == "count"):
            p = each.numbers(params.leaves, flows.dtype)
            log_probs = each_cell(each.family.log_density, p, jnp.tile(values, (len(each.variable), 1)))
            probs = jnp.exp(log_probs - jax.vmap(each.family.log_mass)(p)[:, None].astype(flows.dtype))
            posterior = each.add_average(posterior, flows, partial(take, probs[:, :, None]))
        x = tile.x[:, None]
        posterior = jnp.where(jnp.isnan(x), posterior, (x == values[None, :, None]).astype(x.dtype))
        return jnp.where(jnp.isinf(plan.size)[:, None, None], jnp.nan, posterior), log_value

    return each_row(plan, params, rows, visit)
