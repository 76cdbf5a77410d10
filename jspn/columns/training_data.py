"""Checked rows together with what their columns are, for the structure learners."""

import warnings
from typing import NamedTuple

import numpy as np

from jspn.columns.declarations import Declarations, by_position
from jspn.columns.kinds import family_of, variable_of, why_not_a_variable
from jspn.data.batch import Rows, as_batch
from jspn.data.checks import check_domains, check_not_empty, check_shape, row_weights
from jspn.data.schema import Schema
from jspn.data.streams import merge_repeats
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError
from jspn.leaves.base import Family
from jspn.tables.cells import Column
from jspn.tables.matching import as_array_or_table, as_numbers
from jspn.tables.table import Table


class TrainingData(NamedTuple):
    x: np.ndarray  # (distinct rows, variables); NaN is missing
    weight: np.ndarray
    variables: tuple[Variable, ...]
    families: tuple[type[Family] | None, ...]  # None where leaves are tables

    @property
    def is_table(self) -> np.ndarray:
        return np.array([family is None for family in self.families])

    @property
    def table_sizes(self) -> np.ndarray:
        """The entries of each column's table; 0 for a parametric column."""
        return np.array([variable.size or 0 for variable in self.variables]) * self.is_table


def training_data(train: Rows, declarations: Declarations) -> TrainingData:
    batch = as_batch(train)
    rows = as_array_or_table(batch.x)
    check_shape(rows.shape)
    weight = row_weights(batch.weight, len(rows))
    check_not_empty(len(rows), weight.sum())

    is_table = isinstance(rows, Table)
    names = rows.names if is_table else None
    if names and len(set(names)) < len(names):
        raise DataError(f"two columns are named {max(names, key=names.count)!r}")
    kept, variables, families = [], [], []
    for index, declared in enumerate(by_position(declarations, names, rows.shape[1])):
        column = rows.columns[index] if is_table else Column(rows[:, index].astype(float), None, rows[:, index])
        name = names[index] if names else None
        if (
            declared is None
            and is_table
            and (what := why_not_a_variable(column, column_name(index, name), bool(names)))
        ):
            advice = "To model it anyway, declare its kind with the variables option."
            if names is None:
                raise DataError(
                    f"column {index} {what}. Remove it, or give the table a header so that it can be left out. {advice}"
                )
            warnings.warn(f"column {name!r} {what}, and is left out. {advice}", stacklevel=3)
        elif declared != "ignore":
            kept.append(index)
            variables.append(variable_of(column, weight, index, name, declared, is_table))
            families.append(family_of(variables[-1], declared))
    if not kept:
        raise DataError("no column is left to model")
    if len(kept) < rows.shape[1] and names is None:
        raise DataError("a column can be ignored only in a table with names, since others match by position")

    x = as_numbers(Table(None, tuple(rows.columns[index] for index in kept)), variables) if is_table else rows
    schema = Schema(variables)
    check_domains(schema, x, weight)
    x = x[weight > 0].astype(np.float32 if schema.size.max() < 2**24 else float)
    return TrainingData(*merge_repeats(x, weight[weight > 0]), tuple(variables), tuple(families))
