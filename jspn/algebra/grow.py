"""Growing (Dang, Liu and Van den Broeck, 2022)."""

import jax
import numpy as np

from jspn.algebra.initialize import random_params
from jspn.door.asking import check
from jspn.graph.dag import FAMILY, SUM
from jspn.graph.ragged import owners
from jspn.graph.size import Size
from jspn.model.builder import Builder
from jspn.model.circuit import Circuit
from jspn.model.families import constrain
from jspn.model.inspect import Nodes
from jspn.model.params import Model, Params, as_params
from jspn.model.sharing.untying import untied
from jspn.queries.normalization import normalize
from jspn.settings import require_setting


def grow(circuit: Circuit, params: Params, noise: float = 0.3, *, seed: int = 0) -> Model:
    """Doubles every node, and joins each sum to both copies of its children.

    That gives about four times the sum edges. The result is normalised, and has no names or ties.
    Train it further with `fit`, perhaps in turns with `prune`.

    Args:
        circuit: The structure.
        params: Its parameters.
        noise: From 0 to 1: the deviation that is added to log-weights, so that the copies can
            learn different things. With 0 the distribution is unchanged.
        seed: For the noise.

    >>> larger = jspn.grow(circuit, params, noise=0)
    >>> print(larger.circuit.num_nodes, f"{jspn.log_prob(*larger, [1, 1]):.3f}")
    15 -0.892
    """
    require_setting("noise", noise, lambda value: 0 <= value <= 1, "from 0 to 1")
    check(circuit, params)
    _grown_size(circuit).require("the grown circuit")
    circuit, params = untied(circuit, params)
    builder, nodes, graph = Builder(), Nodes(circuit, normalize(circuit, params)), circuit.graph
    is_sum = graph.kind == SUM
    edge_copies, weight_copies = 1 + is_sum[graph.parents], 1 + is_sum[owners(circuit.weight_counts)]
    children = np.repeat(graph.children, edge_copies)
    log_weights = np.repeat(nodes.all_log_weights - np.log(weight_copies), weight_copies)
    # A sum's edges alternate between the copies. A product keeps to its own.
    of_sum = np.repeat(edge_copies == 2, edge_copies)
    roots = [
        nodes.add_to(
            builder,
            graph.fan_in * (1 + is_sum),
            children + len(graph) * np.where(of_sum, np.cumsum(of_sum) % 2, copy),
            log_weights,
        )[-1]
        for copy in (0, 1)
    ]
    circuit, params = builder.finish(builder.sum(roots, np.log([0.5, 0.5])), circuit.variables)

    def towards(old: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(old), old + noise / 2 * (scattered - np.nan_to_num(old, neginf=0)), old)

    leaves = random_params(circuit, jax.random.key(seed)).leaves if params.leaves else {}
    jitter = np.random.default_rng(seed).normal(0, noise, circuit.num_weights)
    params = as_params(np.asarray(params.log_weights) + jitter, jax.tree.map(towards, params.leaves, leaves))
    return Model(circuit, normalize(circuit, constrain(circuit, params)))


def _grown_size(circuit: Circuit) -> Size:
    graph = circuit.graph
    of_sums, weights = graph.fan_in[graph.kind == SUM].sum(), circuit.weights_read.sum()
    copy = Size(len(graph), circuit.num_edges + of_sums, weights + of_sums, (graph.kind >= FAMILY).sum())
    return copy * 2 + Size.of_sums(1, 2)
