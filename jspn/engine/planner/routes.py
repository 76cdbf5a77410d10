"""What a draw needs to follow its induced tree down the graph."""

import numpy as np

from jspn.engine.leaves.values import LeafTables
from jspn.engine.planner.layout import folded, narrowed
from jspn.engine.planner.padding import STANDARD, Room, padded
from jspn.engine.walk import Lists, Routes
from jspn.graph.dag import PRODUCT, SUM, Graph
from jspn.graph.ragged import offsets_of, owners, ranks
from jspn.model.circuit import Circuit


def routes_of(circuit: Circuit, standard: bool = False) -> Routes:
    room = STANDARD if standard else Room()
    return circuit.derived_arrays(("routes", standard), lambda: narrowed(_routes(folded(circuit).circuit, room)))


def leaf_tables_of(circuit: Circuit, standard: bool = False) -> LeafTables:
    room = STANDARD if standard else Room()
    return circuit.derived_arrays(
        ("leaf tables", standard), lambda: narrowed(_leaf_tables(folded(circuit).circuit, room))
    )


def _leaf_tables(circuit: Circuit, room: Room) -> LeafTables:
    lengths = circuit.weights_read[: circuit.num_leaves]
    return LeafTables(
        first=padded(circuit.first_weight[: circuit.num_leaves], room.leaves, 0),
        length=padded(lengths, room.leaves, 0),
        rank=padded(ranks(circuit.graph.kind[: circuit.num_leaves]), room.leaves, 0),
        bits=_bits(lengths, room.features),
    )


def _routes(circuit: Circuit, room: Room) -> Routes:
    graph, nodes = circuit.graph, 2 * room.leaves
    is_sum, is_product = graph.kind == SUM, graph.kind == PRODUCT
    counts = circuit.weight_counts

    def reached(is_wanted: np.ndarray) -> Lists:
        """For a product, its wanted children; for another node, itself if it is wanted."""
        edges = np.flatnonzero(is_product[graph.parents] & is_wanted[graph.children])
        alone = np.flatnonzero(is_wanted & ~is_product)
        owner, item = np.append(graph.parents[edges], alone), np.append(graph.children[edges], alone)
        count = np.bincount(owner, minlength=len(graph))
        items = np.append(item[np.argsort(owner, kind="stable")], 0)
        return Lists(
            padded(items, 2 * room.weights, 0), padded(offsets_of(count)[:-1], nodes, 0), padded(count, nodes, 0)
        )

    # A product is a sum whose one choice is itself.
    choices = np.append(graph.children, np.arange(len(graph)))
    first_choice = np.where(is_sum, graph.offsets[:-1], len(graph.children) + np.arange(len(graph)))
    return Routes(
        root=np.array(len(graph) - 1),
        num_variables=np.array(circuit.num_variables),
        first_weight=padded(np.where(is_sum, circuit.weight_offsets[:-1], 0), nodes, 0),
        num_weights=padded(np.where(is_sum, counts, 0), nodes, 0),
        first_choice=padded(first_choice, nodes, 0),
        choices=padded(choices, room.weights + nodes, 0),
        inner=reached(~graph.is_leaf),
        leaves=reached(graph.is_leaf),
        owner=padded(owners(counts), room.weights, nodes - 1),
        sum_bits=_bits(counts[is_sum], room.terms),
        most_visits=nodes if room.leaves else _most_visits(graph),
    )


def _bits(lengths: np.ndarray, least: int) -> int:
    return (max(int(lengths.max(initial=1)), least) - 1).bit_length()


def _most_visits(graph: Graph) -> int:
    """The most nodes that one draw can put in its queue."""
    below = [0] * len(graph)  # the visits that follow from choosing a node
    is_sum = (graph.kind == SUM).tolist()
    for node, children in graph.without_leaf_edges().inner_nodes():
        if is_sum[node]:
            below[node] = 1 + max(map(below.__getitem__, children), default=0)
        else:
            below[node] = sum(below[child] + (not is_sum[child]) for child in children)
    return below[-1] + 1
