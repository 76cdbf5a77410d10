"""What ``jspn query`` is asked: its evidence, and the columns that it is to answer for."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jspn.cli.given import Given, blaming
from jspn.cli.observed_columns import observed_variables
from jspn.cli.tables import note, opened_table, place_of, rows_of
from jspn.data.batch import Soft
from jspn.data.schema import Schema
from jspn.formats.uai import read_evidence
from jspn.model.params import Model
from jspn.queries.likelihood import log_prob
from jspn.tables.matching import Finder, some
from jspn.variables.differences import Differences
from jspn.variables.variable import names_of


class Question(NamedTuple):
    cells: np.ndarray  # (rows, columns)
    event: dict[int, Any]  # which holds in each of them
    asked: list[int]
    differences: Differences
    place: Callable[[int], str] | None  # says where a row is in its file; None for the one row of --given

    def only(self, rows: np.ndarray) -> "Question":
        return self._replace(cells=self.cells[rows])

    def possible_rows(self, model: Model) -> np.ndarray:
        """The rows that have an answer. An impossible row of a file gets a warning, and must not spoil the others.

        The row of --given is kept, so that its query raises an error.
        """
        if self.place is None:
            return np.arange(len(self.cells))
        is_impossible = np.asarray(log_prob(*model, self.evidence(model.circuit.schema))) == -np.inf
        self.warn_unanswered(np.flatnonzero(is_impossible).tolist(), "the evidence has probability zero")
        return np.flatnonzero(~is_impossible)

    def warn_unanswered(self, rows: Sequence[int], reason: str) -> None:
        if rows and self.place:
            others = f", nor have {len(rows) - 1:,} further such rows" if len(rows) > 1 else ""
            note(f"warning: {self.place(rows[0])}: {reason}, so this row has no answer{others}")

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

    def about(cells: np.ndarray, event: dict[int, Any], place: Callable[[int], str] | None) -> Question:
        unknown = np.flatnonzero(np.isnan(cells).any(0)).tolist() or [*range(cells.shape[1])]
        return Question(differences.completed(cells), event, asked or unknown, differences, place)

    if arguments.table is None:
        given = Given.of(arguments.given, differences.columns)
        with blaming(arguments.given):
            yield about(given.evidence[None], given.event, None)
    elif arguments.given:
        raise ValueError("give either a table or --given, not both")
    elif arguments.table.removesuffix(".gz").endswith(".evid"):
        cases = read_evidence(circuit, arguments.table, encoding=arguments.encoding)
        yield about(differences.columns_of(cases), {}, lambda row: f"{arguments.table}, case {row + 1}")
    else:
        with opened_table(arguments.table, arguments, circuit.variables) as table:
            present = observed_variables(table, differences.columns, asked, arguments.ignore)
            cells, _ = rows_of(table, model, arguments, present)
            yield about(cells, {}, lambda row: f"{arguments.table}, {place_of(table, row)}")


def with_gaps(has_answer: np.ndarray, answers: Sequence[Any]) -> list[Any]:
    """A cell for every row: the answers in turn, and None for each row that has none."""
    remaining = iter(answers)
    return [next(remaining) if is_answered else None for is_answered in has_answer]


def _positions(lists: Sequence[str], names: Sequence[str]) -> list[int]:
    find, positions = Finder(names), []
    for name in (name for text in lists for name in ([text] if find(text) else text.split(","))):
        if len(found := find(name.strip())) != 1:
            raise ValueError(f"--over: the model has no column {name!r}, but {some(names)}")
        positions += found
    return list(dict.fromkeys(positions))
