"""Makes a circuit with further nodes and columns, which still runs on the parameters of the first.

Such circuits stay inside the package. Their `Input` leaves need not be in every induced tree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jspn.data.variables import Variable
from jspn.graph.dag import FAMILY, Graph
from jspn.graph.order import topological_order
from jspn.graph.ragged import offsets_of, ranges
from jspn.leaves.inputs import Input
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.compiled import compiled
from jspn.model.naming import UNNAMED, Naming
from jspn.model.params import Params, widened

NEW = -1


class Rewired(NamedTuple):
    circuit: Circuit
    like: np.ndarray  # (nodes,): the old node whose parameters each has, or NEW
    number: np.ndarray  # (nodes,): that which each had in the `Rewiring`
    source: np.ndarray  # the old position of each weight; past the last for a weight of 1

    def params(self, params: Params) -> Params:
        params = widened(params)
        return Params(_spread(params.log_weights, self.source), {**(params.leaves or {}), Input.__name__: {}})

    def old_counts(self, counts: Array, num_weights: int) -> Array:
        return _collected(counts, self.source, num_weights=num_weights)


@compiled()
def _spread(log_weights: Array, source: np.ndarray) -> Array:
    return jnp.pad(log_weights, (0, 1))[source]


@compiled("num_weights")
def _collected(counts: Array, source: np.ndarray, num_weights: int) -> Array:
    return jnp.zeros_like(counts, shape=num_weights + 1).at[source].add(counts)[:-1]


class Rewiring:
    """The old nodes keep their numbers, and new ones follow. Edges are given for new nodes, and may lead to any."""

    def __init__(self, circuit: Circuit) -> None:
        graph, self.old, self.count = circuit.graph, circuit, circuit.num_nodes
        self.parts = [(graph.kind, graph.variable, circuit.argument, graph.fan_in, np.arange(self.count))]
        self.leaf_sets = tuple(each for each in circuit.leaf_sets if each.family is not Input)
        self.children = [graph.children.copy()]

    def add(
        self,
        kind: ArrayLike,
        variable: ArrayLike = -1,
        argument: ArrayLike = 0,
        fan_in: ArrayLike = 0,
        like: ArrayLike = NEW,
        children: ArrayLike = (),
    ) -> np.ndarray:
        columns = np.broadcast_arrays(kind, variable, argument, fan_in, like)
        self.parts.append(tuple(column.ravel() for column in columns))  # type: ignore[arg-type]
        self.children.append(np.asarray(children, np.int32).ravel())
        self.count += columns[0].size
        return np.arange(self.count - columns[0].size, self.count).reshape(columns[0].shape)

    def inputs(self, columns: np.ndarray) -> np.ndarray:
        return self.add(FAMILY + len(self.leaf_sets), columns)

    def finish(self, root: int, further: Sequence[Variable]) -> Rewired:
        old = self.old
        kind, variable, argument, fan_in, like = (
            np.concatenate(each).astype(np.int32) for each in zip(*self.parts, strict=True)
        )
        graph = Graph(kind, offsets_of(fan_in), np.concatenate(self.children), variable)
        order = topological_order(graph, root, str)
        leaves = order[graph.is_leaf[order]]  # in the order of the old ones, so that a family keeps its rows
        order[: len(leaves)] = leaves[
            np.argsort(np.where(like[leaves] == NEW, self.count, old.owner[like[leaves]]), kind="stable")
        ]
        graph, like = graph.select(order), like[order]

        owner = np.where(like == NEW, UNNAMED, old.owner[like])
        is_named = (owner != UNNAMED) & (np.bincount(owner + 1)[owner + 1] > 1)
        is_named[-1] = like[-1] != NEW  # so that the plan knows its nodes
        used, of_node = np.unique(np.where(is_named, owner, UNNAMED), return_inverse=True)
        naming = Naming.of(list(map(str, used)), np.where(is_named, of_node, UNNAMED))
        zero = np.zeros((graph.kind == FAMILY + len(self.leaf_sets)).sum())
        leaf_sets = (*self.leaf_sets, LeafSet(Input, {"zero": zero}, {}))
        circuit = Circuit(graph, argument[order], leaf_sets, (*old.variables, *further), naming)
        source = ranges(np.where(like == NEW, old.num_weights, old.first_weight[like]), circuit.weight_counts)
        return Rewired(circuit, like, order, np.minimum(source, old.num_weights).astype(np.int32))
