"""Graphviz, for drawing. It is written but not read."""

from collections.abc import Iterator

import numpy as np

from jspn.errors import FormatError
from jspn.graph.dag import SUM
from jspn.model.inspect import Nodes

MAX_EDGES = 100_000


def write(nodes: Nodes) -> Iterator[str]:
    graph = nodes.graph
    if len(graph.children) > MAX_EDGES:
        raise FormatError(f"{len(graph.children):,} edges are more than Graphviz can draw; the limit is {MAX_EDGES:,}")
    yield "digraph spn {\n"
    for node in range(len(graph)):
        if graph.is_leaf[node]:
            label = (
                nodes.caption(node).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;").replace("\n", "\\n")
            )
            yield f'  n{node} [label="{label}", shape=box];\n'
        else:
            yield f'  n{node} [label="{"+" if graph.kind[node] == SUM else "×"}", shape=circle];\n'
    for node, children in graph.inner_nodes():
        labels = [f' [label="{w:.3g}"]' for w in np.exp(nodes.log_weights(node))] or [""] * len(children)
        yield from (f"  n{node} -> n{child}{label};\n" for child, label in zip(children, labels, strict=True))
    yield "}\n"
