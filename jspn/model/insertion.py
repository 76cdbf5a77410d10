"""Inserts products between nodes and their parents, to multiply those nodes by new leaves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jspn.graph.dag import PRODUCT, Graph
from jspn.graph.ragged import offsets_of
from jspn.model.circuit import Circuit
from jspn.model.sharing.naming import UNNAMED


class Insertion(NamedTuple):
    """The new leaves are numbered after the old nodes, and the new products after those."""

    kind: int  # of all the new leaves
    variable: np.ndarray  # of each new leaf
    argument: ArrayLike  # of each new leaf
    fan_in: np.ndarray  # of each new product
    factors: np.ndarray  # the children of each new product in turn: one old node, and then new leaves
    children: np.ndarray  # at each old edge: the child that it had, or a new product

    def apply_to(self, circuit: Circuit) -> tuple[Circuit, np.ndarray]:
        """The new circuit, and the number that each of its nodes has here. The weights keep their order."""
        old, naming, shared = circuit.graph, circuit.naming, circuit.shared
        graph = Graph(
            kind=self._extended(old.kind, self.kind, PRODUCT),
            offsets=offsets_of(self._extended(old.fan_in, 0, self.fan_in)),
            children=np.concatenate([self.children, self.factors], dtype=np.int32),
            variable=self._extended(old.variable, self.variable, -1),
        )
        order = self._order(circuit)
        result = replace(
            circuit,
            graph=graph.select(order),
            argument=self._extended(circuit.argument, self.argument, 0)[order],
            naming=naming and naming._replace(of_node=self._extended(naming.of_node, UNNAMED, UNNAMED)[order]),
            shared=shared and shared._replace(is_reader=self._extended(shared.is_reader, False, False)[order]),
        )
        return result, order

    def _order(self, circuit: Circuit) -> np.ndarray:
        """The new leaves follow the old ones, and each product its old node. A leaf without a parent is left out."""
        last_leaf, old_node = circuit.num_leaves - 1, self.factors[offsets_of(self.fan_in)[:-1]]
        place = self._extended(np.arange(circuit.num_nodes), last_leaf, np.maximum(old_node, last_leaf))
        has_parent = np.isin(circuit.num_nodes + np.arange(len(self.variable)), self.factors)
        is_kept = self._extended(np.ones(circuit.num_nodes, bool), has_parent, True)
        order = np.argsort(place, kind="stable")
        return order[is_kept[order]]

    def _extended(self, of_old: np.ndarray, of_leaves: ArrayLike, of_products: ArrayLike) -> np.ndarray:
        added = np.broadcast_to(of_leaves, len(self.variable)), np.broadcast_to(of_products, len(self.fan_in))
        return np.concatenate([of_old, *added], dtype=of_old.dtype)
