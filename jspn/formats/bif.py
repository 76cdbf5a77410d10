"""Bayesian networks in the Bayesian Interchange Format, as bnlearn, pgmpy, pyAgrum and JavaBayes write it."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from jspn.errors import FormatError
from jspn.formats import bif_spelling
from jspn.formats.bif_text import COMMENT, QUOTED, Scanner, unquoted, words
from jspn.formats.text import Source
from jspn.graph.size import require_array
from jspn.networks.bayesian import conditional_tables, cycle_among
from jspn.networks.network import Network, finite_variable, first_improper_row
from jspn.variables.variable import Variable

START = re.compile(rf"(?:\s++|{COMMENT})*+(network|variable|probability)\b(?:{COMMENT}|[^{{;])*+(\{{|\Z)", re.S)
HEAD = re.compile(r"(network|variable|probability)\b\s*+(.*)", re.S)
FAMILY = re.compile(rf"\(((?:{QUOTED}|[^|])*?)(?:\|(.*))?\)", re.S)
TYPE = re.compile(r"type\s++discrete\s*+\[\s*+(\d++)\s*+\]")
ROW = re.compile(r"(?:\((.*)\)|(table|default)\b)([^)]*)", re.S)
Row = tuple[int, str]  # a statement, and its line


def read(source: Source) -> Network:
    reader = _Reader(source)
    with source.reading():
        reader.read_blocks()
        return reader.network()


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.scanner = source, Scanner(source)
        self.states: dict[str, dict[str, int]] = {}  # the code of each label of each variable
        self.variables: dict[str, Variable] = {}
        self.lines: dict[str, int] = {}
        self.blocks: dict[str, tuple[int, list[str], list[Row]]] = {}  # for each child: line, parents and statements

    def read_blocks(self) -> None:
        while not self.scanner.at_end():
            text, _ = self.scanner.statement("{")
            if not (head := HEAD.fullmatch(text)):
                raise self.scanner.unexpected(text, "network, variable or probability")
            if head[1] == "variable":
                self._variable(unquoted(head[2]))
            elif head[1] == "probability":
                self._probability(head[2])
            else:
                self.scanner.properties()
                self._end_of_block()
            self.scanner.skip(";")

    def network(self) -> Network:
        if not self.variables:
            raise self.source.error("the network has no variables")
        tables = {child: self._table(child, *block) for child, block in self.blocks.items()}
        for name in self.variables.keys() - tables.keys():
            raise self.source.error(f"{name!r} has no probability block; is the file truncated?", self.lines[name])
        names = list(self.variables)
        position = {name: index for index, name in enumerate(names)}
        scopes = [tuple(position[each] for each in (*self.blocks[name][1], name)) for name in names]
        if cycle := cycle_among(scopes):
            path = " → ".join(repr(names[each]) for each in cycle)
            raise self.source.error(f"the parents form a cycle: {path}", self.blocks[names[cycle[0]]][0])
        network = conditional_tables(list(self.variables.values()), scopes, [tables[name] for name in names])
        if len(set(network.names)) < len(names):
            raise self.source.error("the spellings of two variables are the same")
        return network

    def _end_of_block(self) -> None:
        if text := self.scanner.statement("}")[0]:
            raise self.scanner.unexpected(text, "'}'")

    def _variable(self, name: str) -> None:
        if not name or name in self.variables:
            raise ValueError(f"the variable {name!r} is declared twice" if name else "a variable has no name")
        self.lines[name], properties = self.source.line, self.scanner.properties()
        text, _ = self.scanner.statement("{")
        if not (declared := TYPE.fullmatch(text)):
            raise self.scanner.unexpected(text, "type discrete [ NUMBER ]")
        labels = words(self.scanner.statement("}")[0], size := int(declared[1]))
        if len(labels) != size:
            raise ValueError(f"{name!r} is declared with {size} states, but lists {len(labels)}")
        if len(set(labels)) < size or "" in labels:
            raise ValueError(f"the states of {name!r} must differ, and none may be empty")
        self.scanner.skip(";")
        properties += self.scanner.properties()
        self._end_of_block()
        self.states[name] = {label: code for code, label in enumerate(labels)}
        self.variables[name] = bif_spelling.restored(finite_variable(name, size, tuple(labels)), properties)

    def _probability(self, head: str) -> None:
        if not (family := FAMILY.fullmatch(head)):
            raise self.scanner.unexpected(head, "( CHILD | PARENTS )")
        child, *parents = self._names(family[1]) + (self._names(family[2]) if family[2] else [])
        if child in self.blocks:
            raise ValueError(f"{child!r} has two probability blocks")
        line, rows = self.source.line, []
        while True:
            self.scanner.properties()
            text, mark = self.scanner.statement(";}")
            rows += [(self.source.line, text)] * bool(text)
            if mark == "}":
                break
        self.blocks[child] = line, parents, rows

    def _names(self, text: str) -> list[str]:
        return [unquoted(text)] if unquoted(text) in self.variables else words(text)

    def _table(self, child: str, line: int, parents: list[str], rows: list[Row]) -> np.ndarray:
        self.source.line = line
        if len({child, *parents}) <= len(parents):
            raise ValueError(f"{child!r} has a parent twice, or is its own parent")
        shape = tuple(len(self.states[name]) for name in (*parents, child))
        require_array(f"the table of {child!r}", shape, 16)
        table, line_of, default = np.zeros(shape), np.zeros(shape[:-1], int), None
        for self.source.line, text in rows:
            if not (row := ROW.fullmatch(text)):
                raise self.scanner.unexpected(text, "table, default, or the parents' states in brackets")
            numbers = _numbers(row[3], table.size if row[2] == "table" else shape[-1])
            if row[2] == "default":
                default = numbers, self.source.line
                continue
            place = () if row[2] else self._place(parents, row[1])
            if line_of[place].any():
                raise ValueError(f"these probabilities of {child!r} were given already, on line {line_of[place].max()}")
            # A whole table has the child slowest.
            table[place] = np.moveaxis(np.reshape(numbers, (shape[-1], *shape[:-1])), 0, -1) if row[2] else numbers
            line_of[place] = self.source.line
        if default is not None:
            table[line_of == 0], line_of[line_of == 0] = default
        if (improper := first_improper_row(table)) is not None:
            labels = ", ".join(list(self.states[name])[code] for name, code in zip(parents, improper, strict=True))
            fault = f"add up to {table[improper].sum():.6g}, not to 1" if line_of[improper] else "are missing"
            given = f" given ({labels})" * bool(parents)
            raise self.source.error(f"the probabilities of {child!r}{given} {fault}", int(line_of[improper]) or line)
        return table

    def _place(self, parents: list[str], text: str) -> tuple[int, ...]:
        labels = words(text, len(parents))
        if len(labels) != len(parents):
            raise ValueError(f"expected the states of {len(parents)} parents, but found {len(labels)}")
        for name, label in zip(parents, labels, strict=True):
            if label not in self.states[name]:
                raise ValueError(f"{name!r} has no state {label!r}")
        return tuple(self.states[name][label] for name, label in zip(parents, labels, strict=True))


def _numbers(text: str, count: int) -> list[float]:
    numbers = list(map(float, text.replace(",", " ").split()))
    if len(numbers) != count:
        raise ValueError(f"expected {count} probabilities, but found {len(numbers)}")
    if "_" in text or min(numbers) < 0:
        raise ValueError("a probability is negative, or is no number")
    return numbers


def write(network: Network) -> Iterator[str]:
    if not network.is_bayesian:
        raise FormatError("BIF holds only Bayesian networks; write a Markov network as .uai")
    if not network.has_proper_rows:
        raise FormatError(
            "the rows of its tables do not add up to 1. Scale them with jspn.constrain, or write it as .uai, which "
            "takes them for the factors of a Markov network."
        )
    spellings = bif_spelling.spellings_of(network)
    yield "network unknown {\n}\n"
    for name, labels, note in spellings:
        yield f"variable {name} {{\n  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};\n{note}}}\n"
    for factor, table in zip(network.factors, network.tables_to_write(), strict=True):
        *parents, child = (spellings[variable] for variable in factor.scope)
        given = " | " * bool(parents) + ", ".join(parent.name for parent in parents)
        yield f"probability ( {child.name}{given} ) {{\n"
        cases = itertools.product(*(parent.labels for parent in parents))
        for labels_given, row in zip(cases, table.reshape(-1, table.shape[-1]).tolist(), strict=True):
            start = f"({', '.join(labels_given)})" if parents else "table"
            yield f"  {start} {', '.join(f'{number:.9g}' for number in row)};\n"
        yield "}\n"
