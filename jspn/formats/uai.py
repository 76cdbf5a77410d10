"""The formats of the UAI inference competitions: Bayesian and Markov networks, and their evidence."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator

import numpy as np

from jspn.errors import FormatError
from jspn.formats.text import Source
from jspn.formats.uai_order import ORDERS, Listing, TableOrder
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.networks.bayesian import conditional_tables, cycle_among
from jspn.networks.markov import potentials
from jspn.networks.network import Network, finite_variable, first_improper_row
from jspn.storage.contents import PathLike
from jspn.variables.variable import MAX_DOMAIN, column_name

COMMENT = r"(?:#|//|(?<!\S)c\s).*"
START = re.compile(rf"(?:\s++|{COMMENT}+)*+(BAYES|MARKOV)(\s|\Z)", re.I)


class _Words:
    """Lines mean nothing in these files, so they are only counted."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.words = (word for line in source.lines() for word in re.sub(COMMENT, "", line + " ").split())

    def whole_number(self, what: str, least: int = 0, most: float = math.inf) -> int:
        if (word := next(self.words, None)) is None:
            raise ValueError(f"{what} is missing; is the file truncated?")
        if not (word.isascii() and word.isdecimal() and least <= int(word) <= most):
            bounds = f"from {least}" + f" to {most}" * (most < math.inf)
            raise ValueError(f"{what} must be a whole number {bounds}, not {word[:40]!r}")
        return int(word)

    def entries(self, count: int) -> np.ndarray:
        numbers = []
        for word in itertools.islice(self.words, min(count, len(self.source.text))):
            if not 0 <= (number := float(word)) < math.inf or "_" in word:
                raise ValueError(f"an entry must be a finite number from 0, not {word[:40]!r}")
            numbers.append(number)
        if len(numbers) < count:
            raise ValueError(f"a table has only {len(numbers):,} of its {count:,} entries; is the file truncated?")
        return np.array(numbers)

    def expect_end(self) -> None:
        if (word := next(self.words, None)) is not None:
            raise ValueError(f"the file should end here, but goes on with {word[:40]!r}")


def read(source: Source, table_order: TableOrder | None) -> Network:
    if table_order not in (None, *ORDERS):
        raise ValueError(f"table_order must be one of {ORDERS}, not {table_order!r}")
    words = _Words(source)
    with source.reading():
        kind = next(words.words).upper()
        count = words.whole_number("the number of variables", 1)
        sizes = [words.whole_number("the size of a domain", 1, MAX_DOMAIN) for _ in range(count)]
        source.require_few_values(sum(sizes))
        scopes, scope_lines = [], []
        for _ in range(words.whole_number("the number of factors", 1)):
            scopes.append(_scope(words, count))
            scope_lines.append(source.line)
        entries: list[np.ndarray] = []
        for scope in scopes:
            length = math.prod(sizes[variable] for variable in scope)
            if (declared := words.whole_number("the length of a table")) != length:
                raise ValueError(f"the table of factor {len(entries)} needs {length} entries, but declares {declared}")
            entries.append(words.entries(length))
        words.expect_end()
        listing = Listing(source, kind == "BAYES" and _are_families(count, scopes), sizes, scopes, scope_lines, entries)
        tables = listing.tables(table_order or listing.order())

    variables = [finite_variable(None, size) for size in sizes]
    if kind == "BAYES":
        if (fault := _why_not_bayesian(count, scopes, tables)) is None:
            order = np.argsort([scope[-1] for scope in scopes])
            return conditional_tables(variables, [scopes[each] for each in order], [tables[each] for each in order])
        warnings.warn(f"{source.path} says BAYES, but {fault}, so it is read as a Markov network", stacklevel=3)
    return potentials(variables, scopes, tables)


def _scope(words: _Words, count: int) -> tuple[int, ...]:
    length = words.whole_number("the size of a scope", 0, min(count, 62))
    scope = tuple(words.whole_number("a variable", 0, count - 1) for _ in range(length))
    if len(set(scope)) < length:
        raise ValueError("a scope has a variable twice")
    return scope


def _are_families(count: int, scopes: list[tuple[int, ...]]) -> bool:
    return sorted(scope[-1] if scope else -1 for scope in scopes) == list(range(count)) and not cycle_among(scopes)


def _why_not_bayesian(count: int, scopes: list[tuple[int, ...]], tables: list[np.ndarray]) -> str | None:
    """Some files of the competitions have their evidence in their tables."""
    if not _are_families(count, scopes):
        return "its scopes are not one family for each variable, with the child last and no cycle"
    for index, table in enumerate(tables):
        if first_improper_row(table) is not None:
            return f"a row of its table {index} does not add up to 1"
    return None


def write(network: Network) -> Iterator[str]:
    yield f"{'BAYES' if network.has_proper_rows else 'MARKOV'}\n{len(network.sizes)}\n"
    yield f"{' '.join(map(str, network.sizes))}\n{len(network.factors)}\n"
    for factor in network.factors:
        yield " ".join(map(str, [len(factor.scope), *factor.scope])) + "\n"
    for table in network.tables_to_write():
        yield f"\n{table.size}\n"
        for row in table.reshape(-1, table.shape[-1] if table.ndim else 1):
            yield " ".join(np.format_float_positional(each, 9, fractional=False, trim="0") for each in row) + "\n"


def read_evidence(circuit: Circuit, path: PathLike, *, encoding: str | None = None) -> np.ndarray:
    """The rows of a UAI evidence file, as (cases, variables), with NaN for what is not observed.

    A case is a count, and then so many pairs of a variable and its value. The file has one case, or else first the
    number of its cases. ``encoding`` is as in `load`.

    >>> _ = (folder / "seen.evid").write_text("1  1 0")
    >>> jspn.read_evidence(circuit, folder / "seen.evid").tolist()
    [[nan, 0.0]]
    """
    source = Source.of_file(path, encoding)
    if not (numbers := [*_Words(source).words]):
        raise FormatError(f"{path}, line 1: the file is empty; one without evidence holds a 0")
    words, is_one_case = _Words(source), _is_one_case(numbers, [line.split() for line in source.lines()])
    with source.reading():
        count = 1 if is_one_case else words.whole_number("the number of cases", 1, len(numbers) - 1)
        require_array("the evidence", (count, circuit.num_variables), 8)
        rows = np.full((count, circuit.num_variables), np.nan)
        for row in rows:
            for _ in range(words.whole_number("the number of observed variables")):
                index = words.whole_number("a variable", 0, len(row) - 1)
                variable = circuit.variables[index]
                where = column_name(index, variable.name)
                value = words.whole_number(f"the value of {where}", 0, (variable.size or math.inf) - 1)
                if not np.isnan(row[index]) and row[index] != value:
                    raise ValueError(f"{where} is given two values")
                row[index] = value
        words.expect_end()
    return rows


def _is_one_case(numbers: list[str], lines: list[list[str]]) -> bool:
    """Where the numbers could be read either way, several cases each have a line of their own."""

    def is_case(words: list[str]) -> bool:
        return len(words) % 2 == 1 and words[0] == str(len(words) // 2)

    has_a_line_each = len(lines) > 1 and lines[0] == [str(len(lines) - 1)] and all(map(is_case, lines[1:]))
    return is_case(numbers) and not has_a_line_each
