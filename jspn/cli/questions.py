"""What ``jspn query`` is asked: its evidence, and the columns that it is to answer for."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jspn.cli.given import Given, blaming
from jspn.cli.tables import note, opened_table, rows_of
from jspn.data.batch import Soft
from jspn.data.differences import Differences
from jspn.data.schema import Schema
from jspn.data.variables import Variable, names_of
from jspn.formats.uai import read_evidence
from jspn.model.params import Model
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table


class Question(NamedTuple):
    cells: np.ndarray  # (rows, columns)
    event: dict[int, Any]  # which holds in each of them
    asked: list[int]
    differences: Differences

    def evidence(self, schema: Schema) -> np.ndarray | Soft:
        """All of it that the circuit can take, which is all but for the rows that are `indirect`."""
        direct = {index: own for index, own in self.event.items() if not self.indirect.any()}
        return Given(self.differences.variables_of(self.cells), direct).as_evidence(schema)

    @property
    def indirect(self) -> np.ndarray:
        """Whether each row says something of a replaced column that it does not say of the difference."""
        is_stranded = np.asarray(self.differences.stranded(self.cells).any(1))
        return is_stranded | bool(self.event.keys() & self.differences.at.keys())


@contextmanager
def question_of(model: Model, arguments: Namespace) -> Iterator[Question]:
    """An error about the evidence then names the line of the table, or the conditions."""
    circuit, differences = model.circuit, Differences.of(model.circuit.variables)
    asked = _positions(arguments.over, names_of(differences.columns))

    def about(cells: np.ndarray, event: dict[int, Any]) -> Question:
        unknown = np.flatnonzero(np.isnan(cells).any(0)).tolist() or [*range(cells.shape[1])]
        return Question(differences.completed(cells), event, asked or unknown, differences)

    if arguments.table is None:
        given = Given.of(arguments.given, differences.columns)
        with blaming(arguments.given):
            yield about(given.evidence[None], given.event)
    elif arguments.given:
        raise ValueError("give either a table or --given, not both")
    elif arguments.table.removesuffix(".gz").endswith(".evid"):
        yield about(differences.columns_of(read_evidence(circuit, arguments.table, encoding=arguments.encoding)), {})
    else:
        with opened_table(arguments.table, arguments, circuit.variables) as table:
            yield about(rows_of(table, model, arguments, _present(table, differences.columns))[0], {})


def _positions(lists: Sequence[str], names: Sequence[str]) -> list[int]:
    find, positions = Finder(names), []
    for name in (name for text in lists for name in ([text] if find(text) else text.split(","))):
        if len(found := find(name.strip())) != 1:
            raise ValueError(f"--over: the model has no column {name!r}, but {some(names)}")
        positions += found
    return list(dict.fromkeys(positions))


def _present(table: Table, columns: Sequence[Variable]) -> list[int] | None:
    """A table of observations need not have a column for what was never observed."""
    if not table.names or any(variable.name is None for variable in columns):
        return None
    find, names = Finder(table.names), names_of(columns)
    present = [index for index, name in enumerate(names) if find(name)]
    if present and (absent := [name for name in names if not find(name)]):
        note(f"the table has no column for {len(absent):,} variables, which are taken as unknown: {some(absent)}")
    return present or None
