"""What ``jspn query`` is asked: its evidence, and the columns that it is to answer for."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jspn.cli.given import Given
from jspn.cli.tables import note, opened_table, rows_of
from jspn.data.batch import Soft
from jspn.data.variables import names_of
from jspn.errors import DataError, EmptyModelError
from jspn.formats.uai import read_evidence
from jspn.model.circuit import Circuit
from jspn.model.params import Model
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table


class Question(NamedTuple):
    evidence: np.ndarray | Soft  # with an axis of rows
    asked: list[int]


@contextmanager
def question_of(model: Model, arguments: Namespace) -> Iterator[Question]:
    """An error about the evidence then names the line of the table, or the conditions."""
    circuit = model.circuit
    asked = _positions(arguments.over, names_of(circuit.variables))

    def about(evidence: np.ndarray | Soft, cells: np.ndarray) -> Question:
        return Question(evidence, asked or np.flatnonzero(np.isnan(cells).any(0)).tolist() or [*range(cells.shape[1])])

    if arguments.table is None:
        given = Given.of(arguments.given, circuit.variables)
        evidence, cells = given.as_evidence(circuit.schema), given.evidence[None]
        try:
            yield about(Soft(evidence.log_likelihoods[None], cells) if isinstance(evidence, Soft) else cells, cells)
        except EmptyModelError:
            raise
        except DataError as error:
            if error.row is None:
                raise
            raise ValueError(f"the model has no rows with {' and '.join(arguments.given)}") from None
    elif arguments.given:
        raise ValueError("give either a table or --given, not both")
    elif arguments.table.removesuffix(".gz").endswith(".evid"):
        yield about(rows := read_evidence(circuit, arguments.table), rows)
    else:
        with opened_table(arguments.table, arguments, circuit.variables) as table:
            yield about(rows := rows_of(table, model, arguments, _present(table, circuit))[0], rows)


def _positions(lists: Sequence[str], names: Sequence[str]) -> list[int]:
    find, positions = Finder(names), []
    for name in (name for text in lists for name in ([text] if find(text) else text.split(","))):
        if len(found := find(name.strip())) != 1:
            raise ValueError(f"--over: the model has no column {name!r}, but {some(names)}")
        positions += found
    return list(dict.fromkeys(positions))


def _present(table: Table, circuit: Circuit) -> list[int] | None:
    """A table of observations need not have a column for what was never observed."""
    if not table.names or any(variable.name is None for variable in circuit.variables):
        return None
    find, names = Finder(table.names), names_of(circuit.variables)
    present = [index for index, name in enumerate(names) if find(name)]
    if present and (absent := [name for name in names if not find(name)]):
        note(f"the table has no column for {len(absent):,} variables, which are taken as unknown: {some(absent)}")
    return present or None
