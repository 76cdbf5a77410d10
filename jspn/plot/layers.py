"""A large circuit as the sizes of its layers."""

import numpy as np
from matplotlib.axes import Axes

from jspn.graph.dag import PRODUCT, SUM
from jspn.graph.order import levels
from jspn.model.circuit import Circuit
from jspn.plot.canvas import HIGHLIGHT, axes_or_new
from jspn.theory.trees import InducedTree

MAX_BANDS = 16  # above the leaves; a deeper circuit has several levels in each


def draw_layers(circuit: Circuit, tree: InducedTree | None, ax: Axes | None) -> Axes:
    graph, level = circuit.graph, levels(circuit.graph)
    height = max(-(-int(level[-1]) // MAX_BANDS), 1)
    band = -(-level // height)
    bands = np.arange(band[-1] + 1)
    ax = axes_or_new(ax, 6, 1.6 + 0.22 * len(bands))
    for name, chosen, shift, thickness, colour in [
        ("sums", graph.kind == SUM, 0.2, 0.4, "tab:blue"),
        ("products", graph.kind == PRODUCT, -0.2, 0.4, "tab:orange"),
        ("leaves", graph.is_leaf, 0, 0.6, "tab:green"),
    ]:
        ax.barh(bands + shift, np.bincount(band[chosen], minlength=len(bands)), thickness, color=colour, label=name)
    if tree is not None:
        counts = np.bincount(band[list(tree.nodes)])
        ax.plot(counts[counts > 0], bands[counts > 0], "o", color=HIGHLIGHT, label="in the tree")
    spans = [(max(height * (each - 1) + 1, 0), min(height * each, level[-1])) for each in bands]
    ax.set_yticks(bands, [f"{low}–{high}" if low < high else str(high) for low, high in spans])
    ax.set(xscale="log", xlim=(0.7, None), xlabel="nodes", ylabel="levels above the leaves")
    ax.set_title(f"{circuit.num_variables:,} variables, {circuit.num_nodes:,} nodes, {circuit.num_edges:,} edges")
    ax.legend(loc="upper right")
    return ax
