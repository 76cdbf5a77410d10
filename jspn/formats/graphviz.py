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
        name = nodes.circuit.name_of(node)
        label = nodes.caption(node) if graph.is_leaf[node] else "+" if graph.kind[node] == SUM else "×"
        beside = "" if name is None else f', xlabel="{_escaped(name)}"'
        yield f'  n{node} [label="{_escaped(label)}", shape={"box" if graph.is_leaf[node] else "circle"}{beside}];\n'
    for node, children in graph.inner_nodes():
        labels = [f' [label="{w:.3g}"]' for w in np.exp(nodes.log_weights(node))] or [""] * len(children)
        yield from (f"  n{node} -> n{child}{label};\n" for child, label in zip(children, labels, strict=True))
    yield "}\n"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;").replace("\n", "\\n")
