"""Vtree files: the binary tree over the variables that an SDD follows."""

from dataclasses import dataclass, replace
from functools import cached_property

from jspn.formats.text import Source, expect_fields


@dataclass(frozen=True)
class Vtree:
    """Its nodes have the ids of its file."""

    root: int
    variable: dict[int, int]  # of each leaf, from 0
    children: dict[int, tuple[int, int]]  # of each inner node; children come before their parents
    parent: dict[int, int]

    @cached_property
    def depth(self) -> dict[int, int]:
        depth = {self.root: 0}
        for node, children in reversed(self.children.items()):
            depth |= dict.fromkeys(children, depth[node] + 1)
        return depth

    @cached_property
    def span(self) -> dict[int, range]:
        """The positions of each node and all those under it."""
        count = dict.fromkeys(self.variable, 1)
        for node, (left, right) in self.children.items():
            count[node] = count[left] + 1 + count[right]
        span = {self.root: range(count[self.root])}
        for node, (left, right) in reversed(self.children.items()):
            span[left], span[right] = span[node][: count[left]], span[node][count[left] + 1 :]
        return span

    @cached_property
    def position(self) -> dict[int, int]:
        """From left to right, with an inner node between its two sides."""
        of_inner = {node: self.span[left].stop for node, (left, _) in self.children.items()}
        return {node: self.span[node].start for node in self.variable} | of_inner

    def is_under(self, node: int, other: int) -> bool:
        """A node is under itself too."""
        return self.position[node] in self.span[other]


def counted_lines(source: Source, kind: str) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line after the header, which says how many there are."""
    lines = [(source.line, fields) for line in source.lines() if not (fields := line.split())[0].startswith("c")]
    if not lines or lines[0][1][0] != kind or len(lines[0][1]) != 2 or not lines[0][1][1].isdecimal():
        raise source.error(
            f"expected '{kind} COUNT' as the first line that is no comment", lines[0][0] if lines else None
        )
    if len(lines) - 1 != (count := int(lines[0][1][1][:18])) or not count:
        raise source.error(
            f"the header counts {count} nodes, but there are {len(lines) - 1}"
            + "; is the file truncated?" * (len(lines) <= count)
        )
    return lines[1:]


def read(source: Source) -> Vtree:
    tree, used, lines = Vtree(0, {}, {}, {}), set[int](), counted_lines(source, "vtree")
    with source.reading():
        for source.line, fields in lines:
            if fields[0] not in ("L", "I"):
                raise ValueError(f"{fields[0]!r} is not a kind of vtree node")
            expect_fields(fields, 3 if fields[0] == "L" else 4)
            node, *others = map(int, fields[1:])
            if node in tree.variable or node in tree.children:
                raise ValueError(f"node {node} is defined twice")
            if fields[0] == "L":
                if others[0] < 1 or others[0] in used:
                    raise ValueError(f"variables count from 1 and have one leaf each, so {others[0]} cannot be here")
                tree.variable[node] = others[0] - 1
                used.add(others[0])
                continue
            for child in others:
                if child not in tree.variable and child not in tree.children:
                    raise KeyError(child)
                if child in tree.parent:
                    raise ValueError(f"node {child} already has a parent")
                tree.parent[child] = node
            tree.children[node] = others[0], others[1]
        if len(tree.children) != len(tree.variable) - 1:
            raise ValueError("the nodes do not form one tree")
        if max(used) != len(used):
            raise ValueError(f"the variables must be 1 to {len(used)}, but one is {max(used)}")
    return replace(tree, root=node)
