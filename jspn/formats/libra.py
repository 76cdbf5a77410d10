"""Libra's arithmetic circuits, the single-file SPNs that extend them, and its ID-SPN folders."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jspn.formats.text import Source, expect_fields
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.variables.variable import Variable


class Scaled(NamedTuple):
    """A node times a constant. Constants move up until a sum takes them as weights."""

    node: int | None  # None for a constant alone
    log_scale: float
    log_partition: float  # of the node with its constant


class Reader:
    def __init__(self) -> None:
        self.builder = Builder()
        self.line_of: dict[int, int] = {}
        self.sizes: dict[int, int] = {}
        self.has_weights = False

    def product(self, parts: list[Scaled]) -> Scaled:
        nodes = [part.node for part in parts if part.node is not None]
        node = self.builder.product(nodes) if len(nodes) > 1 else nodes[0] if nodes else None
        return Scaled(node, sum(part.log_scale for part in parts), sum(part.log_partition for part in parts))

    def sum(self, parts: list[Scaled], log_weights: Sequence[float]) -> Scaled:
        weighted = list(zip(parts, log_weights, strict=True))
        if not weighted or not all(weight < math.inf for weight in log_weights):
            raise ValueError("a sum needs children, and finite weights")
        partition = float(np.logaddexp.reduce([part.log_partition + weight for part, weight in weighted]))
        edges = [(part.node, part.log_scale + weight) for part, weight in weighted if part.node is not None]
        if not edges:
            return Scaled(None, partition, partition)
        if any(part.node is None and part.log_scale > -math.inf for part in parts):
            raise ValueError("this sum is not complete: it adds a constant to a function of variables")
        return Scaled(self.builder.sum([node for node, _ in edges], [weight for _, weight in edges]), 0.0, partition)

    def circuit(self, source: Source, scope: list[int] | None = None) -> Scaled:
        """Reads one file, whose variable j is ``scope[j]``."""
        with source.reading():
            lines = source.lines()
            header = next(lines)
            sizes = list(map(int, header.strip("()").split()))
            scope = list(range(len(sizes))) if scope is None else scope
            if not header.endswith(")") or len(sizes) != len(scope):
                raise ValueError("the first line must give the number of values of each variable, as in (2 2 3)")
            for variable, size in zip(scope, sizes, strict=True):
                self.sizes[variable] = max(self.sizes.get(variable, 0), Variable(None, "categorical", size).size or 0)
            # "+ 5 0" is two children, or one with the log-weight 0: the file's other sums tell which.
            self.has_weights = bool(re.search(r"^[ \t]*+\+[ \t\d]*+[^\s\d]", source.text.partition("EOF")[0], re.M))
            nodes: dict[int, Scaled] = {}
            for line in lines:
                if line == "EOF":
                    return nodes[len(nodes) - 1]
                nodes[len(nodes)] = self._node(line.split(), nodes, scope, sizes)
                self.line_of.setdefault(len(self.builder) - 1, source.line)
            raise ValueError("the file ends before EOF; is it truncated?")

    def _node(self, fields: list[str], nodes: dict[int, Scaled], scope: list[int], sizes: list[int]) -> Scaled:
        kind, rest = fields[0], fields[1:]
        if kind == "v":
            expect_fields(fields, 3)
            variable, value = map(int, rest)
            if not (0 <= variable < len(sizes) and 0 <= value < sizes[variable]):
                raise ValueError(f"the first line declares no value {value} of a variable {variable}")
            return Scaled(self.builder.leaf(Indicator(scope[variable], value)), 0.0, 0.0)
        if kind == "n":
            expect_fields(fields, 2)
            if not 0 <= (constant := float(rest[0])) < math.inf:
                raise ValueError(f"the constant {rest[0]} is negative, infinite or NaN")
            log_constant = math.log(constant) if constant else -math.inf
            return Scaled(None, log_constant, log_constant)
        if kind == "*":
            return self.product([nodes[int(field)] for field in rest])
        if kind == "+" and not self.has_weights:
            return self.sum([nodes[int(field)] for field in rest], [0.0] * len(rest))
        if kind == "+":
            expect_fields(rest, len(rest) + len(rest) % 2)
            return self.sum([nodes[int(field)] for field in rest[::2]], list(map(float, rest[1::2])))
        raise ValueError(f"{kind!r} is not a kind of node")

    def finish(self, source: Source, root: Scaled) -> Model:
        if root.node is None:
            raise source.error("the root is a constant")
        if sorted(self.sizes) != list(range(len(self.sizes))):
            raise source.error(f"the scopes do not cover the variables 0 to {max(self.sizes)}")
        node = self.builder.sum([root.node], [root.log_scale]) if root.log_scale else root.node
        variables = [
            Variable(None, "binary" if size == 2 else "categorical", size) for _, size in sorted(self.sizes.items())
        ]
        return source.finish(self.builder, node, self.line_of, variables)


def read(source: Source) -> Model:
    reader = Reader()
    return reader.finish(source, reader.circuit(source))


def read_folder(source: Source, folder: Path) -> Model:
    """``source`` is the folder's ``spac.m``."""
    reader, records = Reader(), {}
    with source.reading():
        lines = source.lines()
        next(lines), int(next(lines))
        for line in lines:
            start, (mark, number, kind, _) = source.line, line.split()
            if mark != "n" or int(number) in records:
                raise ValueError("expected 'n id type parent', with a new id")
            records[int(number)] = (
                start,
                kind,
                [next(lines).split() for _ in range({"+": 3, "*": 2, "ac": 1, "null": 0}[kind])],
            )

        done: dict[int, Scaled] = {}
        stack, opened = [0], set()
        while stack:
            node = stack[-1]
            source.line, kind, rows = records[node]
            children = list(map(int, rows[0])) if kind in "+*" else []
            live = [i for i, child in enumerate(children) if records[child][1] != "null"]
            if node not in opened:
                opened.add(node)
                if any(children[i] in opened and children[i] not in done for i in live):
                    raise ValueError(f"node {node} is on a cycle")
                stack += [children[i] for i in live]
                continue
            if stack.pop() in done:
                continue
            parts = [done[children[i]] for i in live]
            if kind == "ac":
                leaf = reader.circuit(open_member(folder, f"spac-{node}.ac", source), list(map(int, rows[0])))
                done[node] = Scaled(leaf.node, leaf.log_scale - leaf.log_partition, 0.0)
            elif kind == "+":
                expect_fields(rows[1], len(children))
                done[node] = reader.sum(parts, [float(rows[1][i]) for i in live])
            else:
                done[node] = reader.product(parts)
        return reader.finish(source, done[0])


def open_member(folder: Path, name: str, wanted_by: Source) -> Source:
    for path in (folder / name, folder / f"{name}.gz"):
        if path.is_file():
            return Source.of_file(path, wanted_by.encoding)
    raise wanted_by.error(f"the folder has no {name}")
