"""Finds a variable's column among a table's, and a label among a variable's."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from jspn.errors import DataError
from jspn.tables.cells import label_of, loosely
from jspn.tables.numbers import is_code
from jspn.tables.spellings import as_it_looks, has_case_sensitive_symbols, has_meaningful_case, is_symbol
from jspn.tables.table import Table
from jspn.variables.variable import Variable


class Finder:
    """The positions of a name or label: of its exact spelling, or else of any spelling."""

    def __init__(self, keys: Sequence[Any]) -> None:
        self.keys = keys
        self.exact: dict[Any, list[int]] = defaultdict(list)
        self.loose: dict[Any, list[int]] = defaultdict(list)  # made when it is first needed
        for index, key in enumerate(keys):
            self.exact[key].append(index)

    def __call__(self, key: Any, decimal: str = ".") -> list[int]:
        if found := self.exact.get(label_of(key)):
            return found
        if not self.loose:
            for index, each in enumerate(self.keys):
                self.loose[loosely(each)].append(index)
        found = self.loose.get(loosely(key, decimal), [])
        if isinstance(key, str) and is_code(key):  # 007 may be the number 7, but is not the code 07
            return [index for index in found if str(self.keys[index]).upper() == key.upper() or self._is_number(index)]
        return found

    def _is_number(self, index: int) -> bool:
        return not isinstance(self.keys[index], str)


class LabelFinder(Finder):
    """A `Finder` for the labels of one variable, several of which may differ only in their spelling."""

    @cached_property
    def is_case_sensitive(self) -> bool:
        return has_case_sensitive_symbols(self.keys)

    def __call__(self, key: Any, decimal: str = ".") -> list[int]:
        found = super().__call__(key, decimal)
        if not found or label_of(key) in self.exact:
            return found
        look_alike = [index for index in found if as_it_looks(self.keys[index]) == as_it_looks(key)]
        if is_symbol(key) and any(map(str.isalpha, key)) and self.is_case_sensitive:  # beside AA and Aa, bb is not BB
            return look_alike
        if any(map(has_meaningful_case, [key, *(self.keys[index] for index in found)])):  # Aa is never AA
            return look_alike
        return look_alike or found


def match_columns(table: Table, variables: Sequence[Variable]) -> list[int]:
    """The column of each variable: by name if both sides have names, otherwise by position.

    The names 0, 1, … are positions, on either side.
    """
    wanted: list[Any] = [variable.name for variable in variables]
    names = table.names
    if (
        names is None
        and table.keys
        and all(name and name.isdecimal() and int(name) < table.shape[1] for name in wanted)
    ):
        names = tuple(map(str, table.keys))
    if names and None in wanted and sorted(int(name) for name in names if name.isdecimal()) == [*range(len(wanted))]:
        wanted = [str(index) for index in range(len(wanted))]
    if names is None or None in wanted:
        if len(table.columns) != len(variables):
            why = "the circuit has no names" if names else "the table has no header"
            raise DataError(
                f"the rows have {len(table.columns)} columns, but the circuit has {len(variables)} variables, "
                f"and {why} to match by"
            )
        return list(range(len(variables)))
    find, positions = Finder(names), []
    for name in wanted:
        found = find(name)
        if len(found) != 1:
            problem = f"has {len(found)} columns named" if found else "has no column"
            raise DataError(f"the table {problem} {name!r}; its columns are {some(names)}")
        positions += found
    if len(set(positions)) < len(positions):
        raise DataError(f"column {names[max(positions, key=positions.count)]!r} matches two variables")
    return positions


def some(items: Sequence[Any]) -> str:
    return ", ".join(map(repr, items[:8])) + ", …" * (len(items) > 8)
