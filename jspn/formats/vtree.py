"""Vtree files: the binary tree over the variables that an SDD follows."""

from typing import NamedTuple

from jspn.formats.text import Source, expect_fields


class Vtree(NamedTuple):
    root: int
    variable: dict[int, int]  # of each leaf, from 0
    children: dict[int, tuple[int, int]]  # of each inner node; children come before their parents
    parent: dict[int, int]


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
    return tree._replace(root=node)
