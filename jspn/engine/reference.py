"""The plain pass: a value for every node, a level at a time, differentiated by JAX.

It is slow and keeps all values of all rows. Tests compare the fast passes with it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.evidence import Evidence
from jspn.derivatives import safe_logsumexp
from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.order import levels
from jspn.graph.ragged import owners
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.model.segments import Stretch


def reference_log_values(circuit: Circuit, params: Params, evidence: Evidence) -> Array:
    params = widened(params)
    graph, log_weights = circuit.graph, jnp.asarray(circuit.all_weights(jnp.asarray(params.log_weights)))
    params, x = params._replace(log_weights=log_weights), evidence.as_floats(log_weights.dtype).T
    values = _leaves(circuit, params, jnp.where(jnp.isinf(x), 0, x))
    if evidence.log_potentials is not None and evidence.is_soft is not None:
        variable = graph.variable[: circuit.num_leaves]
        log_potentials = jnp.asarray(evidence.log_potentials, x.dtype)[:, variable]
        at_soft_cells = safe_logsumexp(_at_every_value(circuit, params)[None] + log_potentials, 2)
        values = jnp.where(evidence.is_soft[:, variable].T, at_soft_cells.T, values)
    values = jnp.pad(values, ((0, circuit.num_nodes - circuit.num_leaves), (0, 0)))
    level = levels(graph)
    for height in range(1, level[-1] + 1):
        for kind in (SUM, PRODUCT):
            nodes = np.flatnonzero((level == height) & (graph.kind == kind))
            if not len(nodes):
                continue
            inputs = values[graph.children[graph.edges_of(nodes)]]
            parents = Stretch.scattered(owners(graph.fan_in[nodes]), len(nodes))
            if kind == SUM:
                values = values.at[nodes].set(parents.logsumexp(inputs + log_weights[circuit.weights_of(nodes), None]))
            else:
                values = values.at[nodes].set(parents.sum(inputs))
    root = values[-1] + (0 if evidence.log_factors is None else evidence.log_factors.astype(x.dtype).sum(1))
    return jnp.where((root == -jnp.inf) | jnp.isinf(x).any(0), -jnp.inf, root)


def _at_every_value(circuit: Circuit, params: Params) -> Array:
    """The log-value of each leaf at each value of its variable, as (leaves, largest domain)."""
    schema, dtype = circuit.schema, params.log_weights.dtype
    values = np.repeat(np.arange(schema.largest_domain, dtype=float)[:, None], len(schema), 1)
    codes, log_factors = schema.encoded(values)
    log_factors = np.where(values < schema.num_values, log_factors, -np.inf).T[
        circuit.graph.variable[: circuit.num_leaves]
    ]
    return _leaves(circuit, params, jnp.asarray(codes.T, dtype)) + log_factors.astype(dtype)


def _leaves(circuit: Circuit, params: Params, x: Array) -> Array:
    """The log-value of each leaf in each row, as (leaves, rows)."""
    graph, values = circuit.graph, jnp.zeros((circuit.num_leaves, x.shape[1]), x.dtype)

    def indicators(nodes: np.ndarray, value: np.ndarray) -> Array:
        cells = x[graph.variable[nodes]]
        return jnp.where(jnp.isnan(cells) | (cells == value[:, None]), 0, -jnp.inf).astype(x.dtype)

    nodes = np.flatnonzero(graph.kind == INDICATOR)
    values = values.at[nodes].set(indicators(nodes, circuit.argument[nodes]))

    nodes = np.flatnonzero(graph.kind == TABLE)  # sums over indicators, as in the paper
    entries, table = circuit.weights_of(nodes), owners(circuit.argument[nodes])
    terms = params.log_weights[entries, None] + indicators(nodes[table], entries - circuit.first_weight[nodes[table]])
    values = values.at[nodes].set(Stretch.scattered(table, len(nodes)).logsumexp(terms))

    for index, leaves in enumerate(circuit.leaf_sets):
        nodes = circuit.nodes_of(index)
        p = {
            key: jnp.asarray(value, x.dtype)[circuit.rows_of(index)]
            for key, value in (leaves.fixed | params.leaves[leaves.name]).items()
        }
        cells = x[graph.variable[nodes]]
        density = jax.vmap(jax.vmap(leaves.family.log_density, (None, 0)))(p, jnp.where(jnp.isnan(cells), 1, cells))
        values = values.at[nodes].set(
            jnp.where(jnp.isnan(cells), jax.vmap(leaves.family.log_mass)(p)[:, None], density)
        )
    return values
