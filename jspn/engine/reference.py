"""The plain pass: a value for every node, a level at a time, differentiated by JAX.

It is slow and keeps all values of all rows. Tests compare the fast passes with it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.chunk import Chunk
from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.order import levels
from jspn.graph.ragged import owners
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened


def _segment_logsumexp(values: Array, segment: Array, num_segments: int) -> Array:
    """Log-sum-exp over sorted segments of the first axis. At −∞ its gradient is 0, not NaN."""
    top = jax.ops.segment_max(jax.lax.stop_gradient(values), segment, num_segments, indices_are_sorted=True)
    top = jnp.where(top == -jnp.inf, 0, top)
    total = jax.ops.segment_sum(jnp.exp(values - top[segment]), segment, num_segments, indices_are_sorted=True)
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(jnp.where(total == 0, 1, total)))


def reference_log_values(circuit: Circuit, params: Params, rows: Chunk) -> Array:
    params = widened(params)
    graph, log_weights = circuit.graph, jnp.asarray(params.log_weights)
    x, outside = rows.cells(circuit.schema.is_discrete, circuit.schema.size, log_weights.dtype)
    values = _leaves(circuit, params._replace(log_weights=log_weights), x.T)
    level = levels(graph)
    for height in range(1, level[-1] + 1):
        for kind in (SUM, PRODUCT):
            nodes = np.flatnonzero((level == height) & (graph.kind == kind))
            if not len(nodes):
                continue
            inputs, parent = values[graph.children[graph.edges_of(nodes)]], jnp.asarray(owners(graph.fan_in[nodes]))
            if kind == SUM:
                result = _segment_logsumexp(inputs + log_weights[circuit.weights_of(nodes), None], parent, len(nodes))
            else:
                result = jax.ops.segment_sum(inputs, parent, len(nodes))
            values = values.at[nodes].set(result)
    factors = rows.log_factors(x)
    root = values[-1] if factors is None else values[-1] + factors
    return jnp.where(outside | (root == -jnp.inf), -jnp.inf, root)


def _leaves(circuit: Circuit, params: Params, x: Array) -> Array:
    """(nodes, rows), with the leaves filled in."""
    graph, values = circuit.graph, jnp.zeros((circuit.num_nodes, x.shape[1]), x.dtype)

    def indicators(nodes: np.ndarray, value: np.ndarray) -> Array:
        cells = x[graph.variable[nodes]]
        return jnp.where(jnp.isnan(cells) | (cells == value[:, None]), 0, -jnp.inf).astype(x.dtype)

    nodes = np.flatnonzero(graph.kind == INDICATOR)
    values = values.at[nodes].set(indicators(nodes, circuit.argument[nodes]))

    nodes = np.flatnonzero(graph.kind == TABLE)  # sums over indicators, as in the paper
    entries, table = circuit.weights_of(nodes), owners(circuit.argument[nodes])
    terms = params.log_weights[entries, None] + indicators(nodes[table], entries - circuit.first_weight[nodes[table]])
    values = values.at[nodes].set(_segment_logsumexp(terms, jnp.asarray(table), len(nodes)))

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
