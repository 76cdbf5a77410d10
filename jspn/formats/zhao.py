"""The text format of Zhao's program: a list of nodes, then a list of edges."""

import math
from collections.abc import Iterator

import numpy as np

from jspn.errors import FormatError
from jspn.formats.text import Source, expect_fields
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.size import Size
from jspn.leaves.gaussian import Gaussian
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.model.params import Model


def read(source: Source) -> Model:
    number: dict[int, int] = {}  # the position of each id
    line_of: dict[int, int] = {}
    nodes: list[tuple[int, int]] = []  # kind and variable
    children: list[list[int]] = []
    weights: list[list[float]] = []
    gaussians, section, parent = {}, None, -1
    with source.reading():
        for line in source.lines():
            fields = line.split(",")
            if line in ("##NODES##", "##EDGES##"):
                section = line
            elif section == "##EDGES##":
                parent = number[int(fields[0])]
                if nodes[parent][0] > PRODUCT:
                    raise ValueError(f"node {fields[0]} is a leaf, and can have no child")
                expect_fields(fields, 3 if nodes[parent][0] == SUM else 2)
                children[parent].append(number[int(fields[1])])
                weights[parent].extend(map(float, fields[2:]))
            else:
                if number.setdefault(int(fields[0]), len(nodes)) != len(nodes):
                    raise ValueError(f"node {fields[0]} is defined twice")
                kind, variable, entries = _node(fields)
                if kind == FAMILY:
                    gaussians[len(nodes)] = Gaussian(variable, entries.pop(0), math.sqrt(entries.pop()))
                line_of[len(nodes)] = source.line
                nodes.append((kind, variable))
                children.append([])
                weights.append(entries)
        if section != "##EDGES##":
            raise ValueError("the file ends before ##EDGES##; is it truncated?")

    kinds, variables = np.array(nodes, np.int64).reshape(-1, 2).T
    fan_in, flat = np.array(list(map(len, children)), int), np.array([c for own in children for c in own], int)
    roots = np.flatnonzero(np.bincount(flat, minlength=len(nodes)) == 0)
    childless = np.flatnonzero((kinds <= PRODUCT) & (fan_in == 0))
    if not nodes or len(roots) > 1 or len(childless):
        lacks = "a child" if len(childless) else "a parent"
        place = line_of.get(int([*childless, *roots[::-1], -1][0]), source.line)
        raise source.error(f"the file ends, but the node on line {place} lacks {lacks}; is it truncated?")
    if source.ends_abruptly and parent >= 0:
        odd = [node for node in np.flatnonzero(kinds == SUM) if abs(sum(weights[node]) - 1) > 1e-4]
        if odd == [parent] and (kinds == SUM).sum() > 1:
            raise source.error(
                "the last weight seems cut short: only its sum is not normalised. If it is whole, end the line"
            )
    builder = Builder()
    argument = np.where(kinds == TABLE, list(map(len, weights)), 0)
    builder.extend(kinds, variables, argument, fan_in, flat, log([w for own in weights for w in own]))
    builder.adopt(dict(gaussians))
    return source.finish(builder, int(roots[0]) if len(roots) else int(flat[0]), line_of)


def _node(fields: list[str]) -> tuple[int, int, list[float]]:
    name = fields[1].strip()
    if name in ("SUM", "PRD"):
        expect_fields(fields, 2)
        return SUM if name == "SUM" else PRODUCT, -1, []
    if name not in ("BINNODE", "LEAVE", "NORMALNODE", "CATNODE"):
        raise ValueError(f"{name!r} is not a kind of node")
    expect_fields(fields, max(len(fields), 4) if name == "CATNODE" else 5)
    if not 0 <= int(fields[2]) < 2**31:
        raise ValueError(f"{fields[2]} is not a variable")
    return FAMILY if name == "NORMALNODE" else TABLE, int(fields[2]), list(map(float, fields[3:]))


def write(nodes: Nodes) -> Iterator[str]:
    graph, circuit = nodes.graph, nodes.circuit
    weights = nodes.dense_lengths().sum() + graph.fan_in[graph.kind == SUM].sum()
    Size(len(graph), circuit.num_edges, weights).require("the circuit in this Zhao text")
    with np.errstate(over="ignore"):
        if np.isinf(np.exp(nodes.all_log_weights)).any():
            raise FormatError("a weight is too large to write in linear form; normalize the model first")
    yield "##NODES##\n"
    for node in reversed(range(len(graph))):
        kind, variable = graph.kind[node], graph.variable[node]
        if kind <= PRODUCT:
            yield f"{node},{'SUM' if kind == SUM else 'PRD'}\n"
        elif kind < FAMILY:
            entries = (
                np.exp(nodes.log_weights(node))
                if kind != INDICATOR
                else np.arange(circuit.argument[node] + 1) == circuit.argument[node]
            )
            entries = np.pad(
                entries.astype(float), (0, (circuit.variables[variable].size or len(entries)) - len(entries))
            )
            name = "BINNODE" if len(entries) == 2 else "CATNODE"
            yield f"{node},{name},{variable},{','.join(map(repr, entries.tolist()))}\n"
        elif type(leaf := nodes.leaf(node)) is Gaussian:  # a subclass may have another density
            yield f"{node},NORMALNODE,{variable},{leaf.mean!r},{leaf.std**2!r}\n"
        else:
            raise FormatError(f"Zhao text cannot hold node {node}, a {type(leaf).__name__} leaf")
    yield "##EDGES##\n"
    for node, children in graph.inner_nodes():
        weights = [f",{w!r}" for w in np.exp(nodes.log_weights(node)).tolist()] or [""] * len(children)
        yield from (f"{node},{child}{weight}\n" for child, weight in zip(children, weights, strict=True))
