"""A circuit as a graph."""

import numpy as np
from matplotlib.axes import Axes

from jspn.door.asking import check
from jspn.graph.dag import SUM, Graph
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Params
from jspn.plot.canvas import FAINT, HIGHLIGHT, axes_or_new, plain
from jspn.plot.layers import draw_layers
from jspn.theory.trees import InducedTree

MAX_LEAVES, MAX_EDGES, MAX_DEPTH = 30, 80, 12  # of a circuit that is drawn node by node
MAX_UPRIGHT = 8  # more leaves than this have their captions turned
SPACING = 0.8  # the least between the nodes of a level; leaves are 1 apart


def circuit(circuit: Circuit, params: Params, *, ax: Axes | None = None) -> Axes:
    """Draws a circuit with its weights. One with over 30 leaves, 80 edges or 12 levels is drawn as
    the number of nodes in each of its layers.

    >>> sorted({text.get_text() for text in jspn.plot.circuit(circuit, params).texts})[:2]
    ['+', '0.5']
    """
    check(circuit, params)
    return _draw(Nodes(circuit, params), None, ax) if _is_small(circuit) else draw_layers(circuit, None, ax)


def induced_tree(circuit: Circuit, params: Params, tree: InducedTree, *, ax: Axes | None = None) -> Axes:
    """Draws a circuit with one of its `induced_trees` highlighted.

    >>> jspn.plot.induced_tree(circuit, params, next(jspn.induced_trees(circuit, params))).get_title()
    'weight 0.5'
    """
    check(circuit, params)
    if not isinstance(tree, InducedTree) or max(tree.nodes) != circuit.num_nodes - 1:
        raise ValueError("tree must be one of jspn.induced_trees(circuit, params)")
    ax = _draw(Nodes(circuit, params), tree, ax) if _is_small(circuit) else draw_layers(circuit, tree, ax)
    weight = f"{np.exp(tree.log_weight):.3g}" if abs(tree.log_weight) < 30 else f"exp({tree.log_weight:.4g})"
    ax.set_title(f"weight {weight}")
    return ax


def _is_small(circuit: Circuit) -> bool:
    return circuit.num_leaves <= MAX_LEAVES and circuit.num_edges <= MAX_EDGES and circuit.depth <= MAX_DEPTH


def _draw(nodes: Nodes, tree: InducedTree | None, ax: Axes | None) -> Axes:
    graph, count = nodes.graph, nodes.circuit.num_leaves
    x, y = _places(graph)
    is_turned = count > MAX_UPRIGHT
    ax = axes_or_new(ax, max(count * (0.36 if is_turned else 1.15), 3), 1 + 0.9 * np.ptp(y) + 1.2 * is_turned)

    def colour(is_in_tree: bool) -> str:
        return "black" if tree is None else HIGHLIGHT if is_in_tree else FAINT

    used = set() if tree is None else set(tree.nodes)
    chosen = (
        {} if tree is None else dict(zip((n for n in tree.nodes if graph.kind[n] == SUM), tree.weights, strict=True))
    )
    for node, children in graph.inner_nodes():
        weights, first = np.exp(nodes.log_weights(node)), nodes.circuit.first_weight[node]
        for position, child in enumerate(children):
            is_used = node in used and (not len(weights) or first + position == chosen[node])
            route_x, route_y = _route(x, y, child, node)
            ax.plot(route_x, route_y, color=colour(is_used), linewidth=1 + is_used, zorder=1 + is_used)
            if len(weights):  # nearer the parent, so that crossing edges keep their labels apart
                at_y = 0.62 * y[node] + 0.38 * y[child]
                at_x = float(np.interp(at_y, route_y, route_x))
                ax.text(at_x, at_y, f"{weights[position]:.2g}", **_style(8, "round,pad=0.1", "none"))
    for node in range(len(graph)):
        if graph.is_leaf[node]:
            caption = plain(nodes.caption(node))
            turned = {"rotation": 90, "va": "top"} if is_turned else {"va": "top"}
            style = _style(8, "round,pad=0.3", colour(node in used)) | turned
            ax.text(x[node], y[node], caption.replace("\n", ": ") if is_turned else caption, **style)
        else:
            sign = "+" if graph.kind[node] == SUM else "×"
            ax.text(x[node], y[node], sign, **_style(12, "circle,pad=0.25", colour(node in used)))
        if (name := nodes.circuit.name_of(node)) is not None:
            style = _style(8, "round,pad=0.1", "none") | {"ha": "left", "fontstyle": "italic"}
            ax.annotate(plain(name), (x[node], y[node]), (11, 7), textcoords="offset points", **style)
    ax.set(xlim=(x.min() - 0.6, x.max() + 0.6), ylim=(y.min() - (1.8 if is_turned else 0.55), y.max() + 0.3))
    ax.set_axis_off()
    return ax


def _route(x: np.ndarray, y: np.ndarray, child: int, parent: int) -> tuple[np.ndarray, np.ndarray]:
    """An edge goes round the nodes in its way, where it would seem to start."""
    levels = np.arange(y[child], y[parent] + 1)
    route = np.linspace(x[child], x[parent], len(levels))
    for step in range(1, len(levels) - 1):
        nearest = min(x[y == levels[step]], key=lambda place: abs(place - route[step]))
        if abs(route[step] - nearest) < SPACING / 3:
            route[step] = nearest + (SPACING if route[step] > nearest else -SPACING) / 2
    return route, levels


def _style(size: float, shape: str, outline: str) -> dict:
    box = {"boxstyle": shape, "facecolor": "white", "edgecolor": outline}
    return {"fontsize": size, "ha": "center", "va": "center", "color": "black", "bbox": box, "zorder": 3}


def _places(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Leaves in a row, in the order that a walk meets them, and each other node over its children."""
    x, y, met, stack = np.zeros(len(graph)), np.zeros(len(graph)), dict[int, None](), [len(graph) - 1]
    while stack:
        if (node := stack.pop()) not in met:
            met[node] = None
            stack += graph.children_of(node)[::-1].tolist()
    leaves = [node for node in met if graph.is_leaf[node]]
    x[leaves] = np.arange(len(leaves))
    for node, children in graph.inner_nodes():
        y[node] = 1 + y[list(children)].max()
    for level in range(1, int(y.max()) + 1):
        nodes = np.flatnonzero(y == level)
        wanted = np.array([x[graph.children_of(node)].mean() for node in nodes.tolist()])
        steps = SPACING * np.arange(len(nodes))
        spread = np.maximum.accumulate(np.sort(wanted) - steps) + steps  # at least a step apart
        x[nodes[np.argsort(wanted, kind="stable")]] = spread - spread.mean() + wanted.mean()
    return x, y
