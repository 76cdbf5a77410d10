"""Checked rows together with what their columns are, for the structure learners."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.adaptive import MAX_BINS, with_bins
from jspn.columns.declarations import ADAPTIVE, Declaration, Declarations, WithDefault, by_position, is_inferred
from jspn.columns.kinds import as_declared, family_of, variable_of
from jspn.columns.not_data import refuse_totals, why_not_a_variable
from jspn.data.batch import Rows, as_batch
from jspn.data.schema import Schema
from jspn.data.streams import merge_repeats
from jspn.door.checks import check_domains, check_not_empty, check_shape, row_weights
from jspn.door.rows import as_array_or_table
from jspn.errors import DataError, advised
from jspn.graph.size import Size
from jspn.leaves.base import Family
from jspn.tables.cells import Column
from jspn.tables.encoding import encode_column, refuse_odd_cells
from jspn.tables.table import Table
from jspn.variables.variable import Variable

ONLY_BY_NAME = "a column can be ignored only in a table with names, since others match by position"


class TrainingData(NamedTuple):
    x: np.ndarray  # (distinct rows, variables); NaN is missing, and an adaptive column has the numbers of its bins
    weight: np.ndarray
    variables: tuple[Variable, ...]
    families: tuple[type[Family] | None, ...]  # None where leaves are tables
    log_factor: float = 0.0  # the mean over rows of log p(values | bins)

    @property
    def is_table(self) -> np.ndarray:
        return np.array([family is None for family in self.families])

    @property
    def has_codebook(self) -> np.ndarray:
        """Whether each column holds codes, as an adaptive one does, and not its values."""
        return np.array([variable.codec.codebook is not None for variable in self.variables])

    @property
    def is_mixed(self) -> bool:
        """Whether it is a table with adaptive columns, for which the learners have other defaults."""
        return bool(self.has_codebook.any())

    @property
    def is_nominal(self) -> np.ndarray:
        """Whether a column's values have no order that matters."""
        return self.is_table & ~self.has_codebook

    @property
    def table_sizes(self) -> np.ndarray:
        """The entries of each column's table; 0 for a parametric column."""
        return np.array([variable.coded.size or 0 for variable in self.variables]) * self.is_table

    @property
    def size_of_leaves(self) -> Size:
        """Of one leaf for each column."""
        return Size(len(self.variables), 0, self.table_sizes.sum(), (~self.is_table).sum())

    def with_rows(self, x: np.ndarray, weight: np.ndarray) -> "TrainingData":
        """From checked values."""
        schema, log_factor = Schema(self.variables), 0.0
        x, weight = x[weight > 0], weight[weight > 0]
        cells = x.astype(np.float32 if schema.size.max() < 2**24 else float, copy=bool(schema.codebooks))
        for index, codebook in schema.codebooks.items():
            cells[:, index], log_factors = codebook.locate(x[:, index].astype(float))
            log_factor += float(np.average(log_factors, weights=weight))
        return TrainingData(*merge_repeats(cells, weight), self.variables, self.families, log_factor)


class DescribedRows(NamedTuple):
    """Checked rows, whose adaptive columns have no bins yet."""

    x: np.ndarray
    weight: np.ndarray
    variables: list[Variable]
    declared: list[Declaration]
    is_to_adapt: list[bool]  # whether each column is to be adaptive, if it has numbers
    is_table: bool  # or else an array

    def binned(self, max_bins: int) -> list[Variable]:
        return with_bins(self.x, self.weight, self.variables, self.is_to_adapt, max_bins)

    def as_data(self, variables: Sequence[Variable]) -> TrainingData:
        families = tuple(map(family_of, variables, self.declared))
        return TrainingData(self.x, self.weight, tuple(variables), families).with_rows(self.x, self.weight)


def training_data(train: Rows, declarations: Declarations, max_bins: int = MAX_BINS) -> TrainingData:
    rows = described_rows(train, declarations)
    return rows.as_data(rows.binned(max_bins))


def described_rows(train: Rows, declarations: Declarations) -> DescribedRows:
    batch = as_batch(train)
    rows = as_array_or_table(batch.x)
    check_shape(rows.shape)
    weight = row_weights(batch.weight, len(rows))
    check_not_empty(len(rows), weight.sum())

    given, is_table = WithDefault.of(declarations), isinstance(rows, Table)
    x, variables, declared = (_of_table if is_table else _of_array)(rows, weight, given)
    check_domains(Schema(variables), x, weight)
    is_to_adapt = [is_inferred(each) and (each or given.default) == ADAPTIVE for each in declared]
    return DescribedRows(x, weight, variables, declared, is_to_adapt, is_table)


Described = tuple[np.ndarray, list[Variable], list[Declaration]]


def _of_array(x: np.ndarray, weight: np.ndarray, declarations: Declarations) -> Described:
    variables, all_declared = [], by_position(declarations, None, x.shape[1])
    for index, declared in enumerate(all_declared):
        if declared == "ignore":
            raise DataError(ONLY_BY_NAME)
        column = Column(x[:, index].astype(float), None, x[:, index])
        if is_inferred(declared) and np.isnan(column.values).all():
            _warn_of_empty(index)
        variables.append(variable_of(column, weight, index, None, declared, is_table=False))
    return x, variables, all_declared


def _of_table(table: Table, weight: np.ndarray, declarations: Declarations) -> Described:
    if table.names and len(set(table.names)) < len(table.names):
        raise DataError(f"two columns are named {max(table.names, key=table.names.count)!r}")
    declared = by_position(declarations, table.names, table.shape[1])
    declared = [
        None if is_inferred(each) and column.labels is not None else each
        for each, column in zip(declared, table.columns, strict=True)
    ]
    refuse_totals(table, [index for index, each in enumerate(declared) if is_inferred(each)])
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

    columns, variables = [], []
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
    return np.stack(columns, axis=1), variables, [declared[index] for index in kept]


def _is_kept(table: Table, index: int) -> bool:
    where = table.where(index)
    what = why_not_a_variable(table.columns[index], where, table.name_of(index))
    if what is None:
        return True
    if what == "is empty" and table.names is None:
        _warn_of_empty(index)
        return True
    advice = " To model it anyway, declare its kind with {variables}." if "like " in what else ""
    if table.names is None and table.keys is None:
        error = DataError(f"{where} {what}. Remove it, or give the table a header so that it can be left out.")
        raise advised(error, advice)
    warnings.warn(advised(UserWarning(f"{where} {what}, and is left out."), advice), stacklevel=7)
    return False


def _warn_of_empty(index: int) -> None:
    warnings.warn(f"column {index} is empty; without names it keeps its place, but is never filled", stacklevel=7)
