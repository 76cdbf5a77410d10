"""What training rows say of a Bayesian network before it is fitted: its variables' values, and their frequencies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.kinds import MAX_CODES, without_stray_spellings
from jspn.columns.training_data import described_rows
from jspn.data.batch import Rows, as_batch
from jspn.data.schema import Schema
from jspn.door.checks import check_domains, check_not_empty, row_weights
from jspn.door.rows import as_array_or_table
from jspn.errors import DataError
from jspn.networks.network import finite_variable
from jspn.tables.cells import Column
from jspn.tables.encoding import encode_column, refuse_odd_cells
from jspn.tables.matching import Finder, match_columns
from jspn.tables.table import Table
from jspn.variables.variable import MAX_DOMAIN, Variable

# A column is taken for measurements if it has more different numbers than a list of states is likely to. That is
# `MAX_CODES` for fractions, amounts and dates, and more for whole numbers, which may be the codes of shops or regions.
MOST_WHOLE_NUMBERS = 100
FEW_NUMBERS = 8  # so many may be states even if none repeats, as in a small example


class Cases(NamedTuple):
    """The column of each of a network's variables, where the rows have one."""

    names: Sequence[str]
    columns: dict[int, Column]  # by the variable's position
    keys: dict[int, object]  # a frame's own name for each column that has its variable's name, which may be a number
    weight: np.ndarray
    are_codes: bool  # as in an array; a table has labels

    @classmethod
    def of(cls, train: Rows, names: Sequence[str]) -> "Cases":
        batch = as_batch(train)
        rows = as_array_or_table(batch.x)
        if isinstance(rows, Table):
            places = _places(rows, names)
            columns = {index: rows.columns[at] for index, at in places.items()}
            keys = {
                index: rows.keys[at] for index, at in places.items() if rows.keys and str(rows.keys[at]) == names[index]
            }
        elif np.shape(rows)[1:] == (len(names),):
            columns = {at: Column(cells.astype(float), None, cells) for at, cells in enumerate(np.asarray(rows).T)}
            keys = {}
        else:
            raise DataError(f"the network has {len(names)} variables, but train has the shape {np.shape(rows)}")
        weight = row_weights(batch.weight, len(rows))
        check_not_empty(len(rows), weight.sum())
        return cls(names, columns, keys, np.asarray(weight, float), not isinstance(rows, Table))

    def variable(self, index: int, is_sized: bool) -> Variable | None:
        """A variable with the values that its column shows, if it shows any.

        ``is_sized`` says that a declaration or a table vouches for a finite list of values.
        """
        column, name = self.columns.get(index), self.names[index]
        if column is None or (np.isnan(column.values).all() and not column.labels):
            return None
        if not is_sized:
            self._refuse_measurements(index)
        if self.are_codes:
            return finite_variable(name, max(int(self._codes_seen(index).max(initial=0)) + 1, 2))
        values = np.unique(column.values[~np.isnan(column.values)])
        alone = Table((name,), (column,), keys=(self.keys.get(index, name),))
        (variable,) = described_rows(alone, "categorical").variables
        if column.labels and not column.is_categorical:
            is_seen = ~np.isnan(column.values)
            where = f"column {name!r}"
            labels = without_stray_spellings(column.labels, column.values[is_seen], self.weight[is_seen], where)
            return replace(finite_variable(name, len(labels), labels), form=variable.form)
        if variable.labels is None and len(values) != variable.size and column.form.meaning != "boolean":
            return replace(finite_variable(name, len(values), tuple(map(int, values))), form=variable.form)
        return variable

    def is_state(self, index: int, size: int) -> np.ndarray:
        """Marks the values that a variable can take. A code that an array lacks keeps its place, but is no state."""
        if not self.are_codes or self.columns[index].cells.dtype == bool:
            return np.ones(size, bool)
        return np.isin(np.arange(size), self._codes_seen(index))

    def _codes_seen(self, index: int) -> np.ndarray:
        cells = self.columns[index].values
        is_seen = ~np.isnan(cells) & (self.weight > 0)
        if (is_odd := is_seen & ~((cells >= 0) & (cells < MAX_DOMAIN) & (cells == np.floor(cells)))).any():
            row = int(is_odd.argmax())
            cause = f"{cells[row]:g} is no code, but an array holds the codes 0, 1, …; pass labels in a data frame"
            raise DataError.at(row, f"column {self.names[index]!r}", cause)
        return np.unique(cells[is_seen])

    def _refuse_measurements(self, index: int) -> None:
        column = self.columns[index]
        is_seen = ~np.isnan(column.values) & (self.weight > 0)
        values, which = np.unique(column.values[is_seen], return_inverse=True)
        counts = np.bincount(which, self.counts[is_seen])
        # By Good and Turing, the values that were seen once are as common as those that a further row would add.
        is_mostly_new = counts[counts < 2].sum() > counts.sum() / 2
        if column.labels is not None:
            is_open_ended = is_mostly_new and len(values) > MAX_CODES and not column.is_categorical
        else:
            is_whole = (values == np.floor(values)).all() and not (column.form.is_temporal or column.form.unit.name)
            is_numbering = is_whole and values.min(initial=2) in (0, 1) and (np.diff(values) == 1).all()
            is_long = len(values) > (MOST_WHOLE_NUMBERS if is_whole else MAX_CODES) and not is_numbering
            is_open_ended = is_long or (is_mostly_new and len(values) > FEW_NUMBERS)
        if is_open_ended:
            raise DataError(
                f"column {self.names[index]!r} has {len(values):,} different values in {is_seen.sum():,} rows, like "
                "measurements or identifiers, but a network's variable has a short list of states. Bin it, as "
                "pandas.cut does; or if each value is a state, list them in variables, or make the column a category"
            )

    @property
    def counts(self) -> np.ndarray:
        """How many cases each row stands for. Weights below 1 on average are shares, and are scaled up."""
        return np.asarray(self.weight / min(self.weight[self.weight > 0].mean(), 1))

    def codes(self, variables: Sequence[Variable]) -> np.ndarray:
        """The cells as (rows, variables), with NaN for what is missing and in the rows of weight 0."""
        codes = np.full((len(self.weight), len(variables)), np.nan, order="F")
        for index, column in self.columns.items():
            if self.are_codes:
                codes[:, index] = column.values
            else:
                where = f"column {self.names[index]!r}"
                encoded = encode_column(column, variables[index], where)
                refuse_odd_cells(encoded, variables[index], where)
                codes[:, index] = encoded.values
        codes[self.weight == 0] = np.nan
        check_domains(Schema(variables), codes)
        return codes


def family_counts(codes: np.ndarray, counts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How often each entry of a table occurs among the rows that have all of its variables."""
    is_complete = ~np.isnan(codes).any(1)
    entries = np.ravel_multi_index(tuple(codes[is_complete].astype(int).T), shape)
    return np.bincount(entries, counts[is_complete], np.prod(shape)).reshape(shape)


def _places(table: Table, names: Sequence[str]) -> dict[int, int]:
    """The column of each variable, as `fit` will match them. A hidden variable need not have one yet."""
    header = table.names
    if header is None and table.keys and table.shape[1] != len(names):
        header = tuple(map(str, table.keys))
    find = Finder(header or ())
    present = [index for index, name in enumerate(names) if header is None or find(name)]
    if not present:
        present = list(range(len(names)))  # so that the error lists the columns
    places = match_columns(replace(table, names=header), [Variable(names[index]) for index in present])
    return dict(zip(present, places, strict=True))
