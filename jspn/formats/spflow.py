"""SPFlow's two text forms: one nested equation, and the named nodes of a ref-graph."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jspn.formats.spflow_leaves import LEAF, WrittenLeaf, discrete_variables, leaf_text, read_leaf
from jspn.formats.text import MAX_NESTING, Source
from jspn.graph.dag import SUM
from jspn.graph.size import in_digits, require_memory
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.model.params import Model

NODE_BYTES, ENTRY_BYTES = 1000, 40  # that a node of an equation, and an entry of a table, take when it is read
COUNTLESS = 10**100  # a size is not counted further
TOKEN = re.compile(
    rf"(?P<space>\s*+)(?:(?P<leaf>{LEAF.pattern})"
    r"|(?P<number>[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)|(?P<name>\w++)|(?P<columns>#[^\n]*+)|(?P<mark>\S)|\Z)"
)


class Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.position = source, 0
        self.nodes: list[Any] = []  # a WrittenLeaf, or (children, weights)
        self.line_of: dict[int, int] = {}
        self.kind, self.text = "", ""
        self.advance()

    def advance(self) -> str:
        """Moves to the next token, and returns the one that it leaves."""
        left, match = self.text, TOKEN.match(self.source.text, self.position)
        assert match is not None
        self.kind = "end" if match.lastgroup == "space" else str(match.lastgroup)
        self.source.line += left.count("\n") + (match["space"].count("\n") if self.kind != "end" else 0)
        self.text, self.position = match.group().strip(), match.end()
        return left

    def take(self, wanted: str) -> str:
        """The current token, which must be this mark or of this kind."""
        if wanted != (self.text if self.kind == "mark" else self.kind):
            found = "the file ends; is it truncated?" if self.kind == "end" else f"found {self.text[:40]!r}"
            raise ValueError(f"expected {wanted!r}, but {found}")
        return self.advance()

    def add(self, node: tuple[Any, ...]) -> int:
        self.line_of[len(self.nodes)] = self.source.line
        self.nodes.append(node)
        return len(self.nodes) - 1

    def leaf(self) -> int:
        node = self.add(read_leaf(self.text))
        self.advance()
        return node

    def equation(self) -> int:
        open_nodes: list[tuple[list[int], list[float]]] = []
        while True:
            while self.text == "(" or (open_nodes and self.kind == "number"):
                if self.kind == "number":
                    open_nodes[-1][1].append(float(self.advance()))
                    self.take("*")
                else:
                    self.advance()
                    _open(open_nodes, ([], []))
            if self.kind != "leaf":
                self.take("a leaf")
            node = self.leaf()
            while open_nodes:
                children, weights = open_nodes[-1]
                children.append(node)
                if weights and len(weights) != len(children):
                    raise ValueError("each child of a sum needs one weight")
                if self.text == ("+" if weights else "*"):
                    self.advance()
                    break
                if weights and self.kind == "number" and self.text[0] == "+":
                    break
                self.take(")")
                open_nodes.pop()
                node = self.add((children, weights)) if weights or len(children) > 1 else node
            else:
                return node

    def ref_graph(self) -> int:
        number: dict[str, int] = {}
        blocks: list[Any] = []

        def define(name: str, node: int) -> None:  # a shared node is written again
            if repr(self.nodes[number.setdefault(name, node)]) != repr(self.nodes[node]):
                self.source.line = self.line_of[node]
                raise ValueError(f"two different nodes are named {name}; call assign_ids before SPFlow writes them")

        while blocks or not number:
            if self.text == "}" and blocks:
                self.advance()
                blocks.pop()
                continue
            name = self.take("name")
            if self.kind == "leaf":
                define(name, self.leaf())
                continue
            if self.text not in ("SumNode", "ProductNode"):
                self.take("SumNode, ProductNode or a leaf")
            is_sum, children, weights = self.advance() == "SumNode", list[str](), []
            self.take("(")
            while not children or (self.text == "," and self.advance()):
                if is_sum:
                    weights.append(float(self.take("number")))
                    self.take("*")
                children.append(self.take("name"))
            define(name, self.add((children, weights)))
            self.take(")"), self.take("{")
            _open(blocks, name)
        last_line = self.source.line
        for node, written in enumerate(self.nodes):
            if not isinstance(written, WrittenLeaf):
                self.source.line = self.line_of[node]
                self.nodes[node] = [number[child] for child in written[0]], written[1]
        self.source.line = last_line
        return 0


def _open(stack: list[Any], item: Any) -> None:
    if len(stack) >= MAX_NESTING:
        raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING:,}")
    stack.append(item)


def read(source: Source, columns: Sequence[str] | None) -> Model:
    with source.reading():
        reader = Reader(source)
        root = reader.ref_graph() if reader.kind == "name" else reader.equation()
        if reader.kind == "columns":
            written = [name.strip() for name in reader.advance()[1:].split(";")]
            columns = written if columns is None else columns
        reader.take("end")
        leaves = [written for written in reader.nodes if isinstance(written, WrittenLeaf)]
        used, discrete = list(dict.fromkeys(leaf.variable for leaf in leaves)), discrete_variables(leaves, source.path)
        if all(re.fullmatch(r"V\d+", name) for name in used) and not set(used) <= set(columns or ()):
            position = {name: int(name[1:]) for name in used}
        else:
            if columns is None:
                warnings.warn(
                    f"{source.path} names its variables but does not order them, so they are in order of appearance. "
                    "Tables match by name; for arrays, pass columns= to load.",
                    stacklevel=4,
                )
                columns = used
            position = {name.strip(): index for index, name in enumerate(columns)}
        builder = Builder()
        for node, written in enumerate(reader.nodes):
            source.line = reader.line_of[node]
            if isinstance(written, WrittenLeaf):
                leaf = written.as_table() if written.variable in discrete else written.leaf
                builder.leaf(replace(leaf, variable=position[written.variable]))
            elif written[1]:
                builder.sum(written[0], log(written[1]))
            else:
                builder.product(written[0])
    is_named = columns is not None and list(columns) != [f"V{index}" for index in range(len(columns))]
    return source.finish(builder, root, reader.line_of, columns if is_named else None)


def write(nodes: Nodes) -> Iterator[str]:
    """The equation of a normalised model."""
    graph = nodes.graph
    stack: list[int | str] = ["\n", len(graph) - 1]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            yield item
        elif graph.is_leaf[item]:
            yield leaf_text(nodes, item)
        else:
            parts: list[int | str] = []
            if graph.kind[item] == SUM:
                for child, weight in zip(graph.children_of(item).tolist(), nodes.shares(item), strict=True):
                    parts += [" + ", f"{weight!r}*(", child, ")"]
            else:
                for child in graph.children_of(item).tolist():
                    parts += [" * ", child]
            stack += [")", *parts[:0:-1], "("]


def require_size(nodes: Nodes) -> None:
    """An equation is a tree, so a shared node is written again for each of its parents."""
    graph = nodes.graph
    count, entries = [1] * len(graph), nodes.dense_lengths().tolist()
    for node, children in graph.inner_nodes():
        count[node] = min(1 + sum(map(count.__getitem__, children)), COUNTLESS)
        entries[node] = min(sum(map(entries.__getitem__, children)), COUNTLESS)
    require_memory(
        "an SPFlow equation is a tree, whereas DeeProb-kit JSON and Zhao text keep shared nodes. This DAG would "
        f"unfold to at least {in_digits(count[-1])} nodes, and to read those",
        NODE_BYTES * (count[-1] - len(graph)) + ENTRY_BYTES * entries[-1],
    )
