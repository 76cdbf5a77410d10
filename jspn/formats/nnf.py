"""Compiled formulas in the d-DNNF files of c2d and d4, as circuits with f(x) = 1 where they hold and 0 elsewhere."""

import graphlib
import re
import warnings

from jspn.formats.nnf_smoothing import FALSE, TRUE, Formula, Smoother
from jspn.formats.text import Source, expect_fields
from jspn.model.params import Model

START = re.compile(r"(?:\s++|c\b.*+)*+(nnf\s|[oatf][ \t]++\d++[ \t]++0(\s|\Z))")
Lines = list[tuple[int, list[str]]]


def read(source: Source, num_variables: int | None) -> Model:
    lines = [(source.line, fields) for line in source.lines() if (fields := line.split())[0] != "c"]
    with source.reading():
        smoother, root = (_of_c2d if lines[0][1][0] == "nnf" else _of_d4)(source, lines, num_variables)
        return smoother.finish(root)


def _of_c2d(source: Source, lines: Lines, num_variables: int | None) -> tuple[Smoother, Formula]:
    (source.line, header), *nodes = lines
    expect_fields(header, 4)
    num_nodes, _, count = map(int, header[1:])
    if num_variables is not None and num_variables < count:
        raise ValueError(f"the file has {count} variables, which is more than num_variables")
    if len(nodes) != num_nodes or not nodes:
        raise source.error(f"the header declares {num_nodes} nodes, but there are {len(nodes)}", lines[-1][0])
    source.require_few_values(2 * (num_variables or count))
    smoother, formulas = Smoother(num_variables or count), list[Formula]()
    for source.line, (kind, *fields) in nodes:
        if kind not in ("L", "A", "O"):
            raise ValueError(f"{kind!r} is not a kind of node")
        numbers = list(map(int, fields))[kind == "O" :]  # the variable that a disjunction decides is not needed
        expect_fields(fields, (kind == "O") + (1 if kind == "L" else 1 + numbers[0]))
        if kind == "L":
            formulas.append(smoother.literal(numbers[0]))
            continue
        if not all(0 <= child < len(formulas) for child in numbers[1:]):
            raise ValueError("a child must be an earlier node")
        children = [formulas[child] for child in numbers[1:]]
        formulas.append(smoother.conjunction(children) if kind == "A" else smoother.disjunction(children))
    return smoother, formulas[-1]


def _of_d4(source: Source, lines: Lines, num_variables: int | None) -> tuple[Smoother, Formula]:
    kinds: dict[int, tuple[int, str]] = {}  # with the line of each node
    arcs: dict[int, list[tuple[int, list[int]]]] = {}  # from each node: to which, and with which literals
    for source.line, (first, *fields) in lines:
        *numbers, last = map(int, fields or ["1"])
        if last or not numbers or 0 in numbers:
            raise ValueError("a line must end with its only 0; is the file truncated?")
        if first in ("o", "a", "t", "f"):
            expect_fields(fields, 2)
            if numbers[0] in kinds:
                raise ValueError(f"node {numbers[0]} is declared twice")
            kinds[numbers[0]], arcs[numbers[0]] = (source.line, first), []
        elif kinds[int(first)][1] in "tf" or numbers[0] not in kinds:
            raise ValueError("an arc must lead from an 'o' or an 'a' to a node that is declared before it")
        else:
            arcs[int(first)].append((numbers[0], numbers[1:]))

    mentioned = max((abs(each) for own in arcs.values() for _, literals in own for each in literals), default=0)
    source.require_few_values(2 * (num_variables or mentioned))
    smoother, formulas = Smoother(num_variables or mentioned), dict[int, Formula]()
    try:
        order = list(
            graphlib.TopologicalSorter({node: [to for to, _ in own] for node, own in arcs.items()}).static_order()
        )
    except graphlib.CycleError as error:
        raise source.error("this node is its own descendant", kinds[error.args[1][0]][0]) from None
    is_read = {1, *(to for own in arcs.values() for to, _ in own)}
    for node in order:
        source.line, kind = kinds[node]
        if kind in "oa" and not (arcs[node] and node in is_read):
            raise ValueError(f"node {node} has no arc {'into' if arcs[node] else 'from'} it; is the file truncated?")
        children = [smoother.conjunction([formulas[to], *map(smoother.literal, own)]) for to, own in arcs[node]]
        inner = {"o": smoother.disjunction, "a": smoother.conjunction}
        formulas[node] = inner[kind](children) if kind in inner else TRUE if kind == "t" else FALSE
    if num_variables is None:
        warnings.warn(
            f"{source.path} does not say how many variables it has, so they are taken to end at {mentioned}, the last "
            "that it mentions. Any later ones would multiply its counts: pass num_variables=.",
            stacklevel=4,
        )
    return smoother, formulas[1]
