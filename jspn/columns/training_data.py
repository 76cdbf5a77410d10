"""Checked rows together with what their columns are, for the structure learners."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.declarations import Declarations, by_position
from jspn.columns.kinds import as_declared, family_of, variable_of
from jspn.columns.not_data import refuse_totals, why_not_a_variable
from jspn.data.batch import Rows, as_batch
from jspn.data.checks import check_domains, check_not_empty, check_shape, row_weights
from jspn.data.schema import Schema
from jspn.data.streams import merge_repeats
from jspn.data.variables import Variable
from jspn.errors import DataError
from jspn.leaves.base import Family
from jspn.tables.cells import Column
from jspn.tables.encoding import encode_column, refuse_odd_cells
from jspn.tables.rows import as_array_or_table
from jspn.tables.table import Table

ONLY_BY_NAME = "a column can be ignored only in a table with names, since others match by position"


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

    x, variables, families = (_of_table if isinstance(rows, Table) else _of_array)(rows, weight, declarations)
    schema = Schema(variables)
    check_domains(schema, x, weight)
    x = x[weight > 0].astype(np.float32 if schema.size.max() < 2**24 else float)
    return TrainingData(*merge_repeats(x, weight[weight > 0]), tuple(variables), tuple(families))


Described = tuple[np.ndarray, list[Variable], list[type[Family] | None]]


def _of_array(x: np.ndarray, weight: np.ndarray, declarations: Declarations) -> Described:
    variables, families = [], []
    for index, declared in enumerate(by_position(declarations, None, x.shape[1])):
        if declared == "ignore":
            raise DataError(ONLY_BY_NAME)
        column = Column(x[:, index].astype(float), None, x[:, index])
        if declared is None and np.isnan(column.values).all():
            _warn_of_empty(index)
        variables.append(variable_of(column, weight, index, None, declared, is_table=False))
        families.append(family_of(variables[-1], declared))
    return x, variables, families


def _of_table(table: Table, weight: np.ndarray, declarations: Declarations) -> Described:
    if table.names and len(set(table.names)) < len(table.names):
        raise DataError(f"two columns are named {max(table.names, key=table.names.count)!r}")
    declared = by_position(declarations, table.names, table.shape[1])
    refuse_totals(table, [index for index, each in enumerate(declared) if each is None])
    kept = [
        index
        for index, each in enumerate(declared)
        if each != "ignore" and (each is not None or _is_kept(table, index))
    ]
    if not kept:
        raise DataError("no column is left to model")
    if len(kept) < table.shape[1] and table.names is None:
        if table.keys is None:
            raise DataError(ONLY_BY_NAME)
        table = replace(table, names=tuple(map(str, table.keys)))

    columns, variables, families = [], [], []
    for index in kept:
        where, name, key = table.where(index), table.name_of(index), table.keys[index] if table.keys else None
        column = as_declared(table.columns[index], declared[index], where)
        if name is not None and not isinstance(key, str):
            column = column._replace(form=column.form._replace(key=key))
        variable = variable_of(column, weight, index, name, declared[index], is_table=True)
        encoded = encode_column(column if column.labels is None else table.columns[index], variable, where)
        refuse_odd_cells(encoded, variable, where)
        columns.append(encoded.values)
        variables.append(variable)
        families.append(family_of(variable, declared[index]))
    return np.stack(columns, axis=1), variables, families


def _is_kept(table: Table, index: int) -> bool:
    where = table.where(index)
    what = why_not_a_variable(table.columns[index], where, table.name_of(index))
    if what is None:
        return True
    if what == "is empty" and table.names is None:
        _warn_of_empty(index)
        return True
    advice = " To model it anyway, declare its kind with the variables option." * ("like " in what)
    if table.names is None and table.keys is None:
        raise DataError(f"{where} {what}. Remove it, or give the table a header so that it can be left out.{advice}")
    warnings.warn(f"{where} {what}, and is left out.{advice}", stacklevel=6)
    return False


def _warn_of_empty(index: int) -> None:
    warnings.warn(f"column {index} is empty; without names it keeps its place, but is never filled", stacklevel=6)
