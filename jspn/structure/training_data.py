"""Decides what each column is, and checks the rows, for the structure learners."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jspn.data.batch import as_batch
from jspn.data.cells import Column, loosely
from jspn.data.columns import Finder, as_array_or_table, as_numbers
from jspn.data.schema import Schema, check_weight_shape, check_weights
from jspn.data.sources import Piece, merge_repeats
from jspn.data.table import Table
from jspn.data.variables import Variable, column_name, offset_for
from jspn.errors import DataError
from jspn.leaves.base import Family, weighted_moments
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.poisson import Poisson

Declaration = Variable | str | int | type[Family] | None
Declarations = Sequence[Declaration] | Mapping[Any, Declaration] | None

MAX_CODES, MAX_COUNT, MAX_LABELS = 32, 1000, 1000  # the most that is inferred, not declared


class TrainingData(NamedTuple):
    x: np.ndarray  # (distinct rows, variables); NaN is missing
    weight: np.ndarray
    variables: tuple[Variable, ...]
    families: tuple[type[Family] | None, ...]  # None where leaves are tables

    @property
    def is_table(self) -> np.ndarray:
        return np.array([family is None for family in self.families])


def training_data(train: Any, declarations: Declarations) -> TrainingData:
    batch = as_batch(train)
    rows = as_array_or_table(batch.x)
    if len(rows.shape) != 2:
        raise DataError(f"rows must have the shape (rows, variables), not {rows.shape}")
    if 0 in rows.shape:
        raise DataError(f"the table is empty: its shape is {rows.shape}")
    weight = np.ones(len(rows)) if batch.weight is None else np.asarray(batch.weight, float)
    check_weight_shape(weight, len(rows))
    check_weights(weight)
    if not weight.any():
        raise DataError("the table is empty: every row has weight 0")

    is_table = isinstance(rows, Table)
    names = rows.names if is_table else None
    if names and len(set(names)) < len(names):
        raise DataError(f"two columns are named {max(names, key=names.count)!r}")
    kept, variables, families = [], [], []
    for index, declared in enumerate(_by_position(declarations, names, rows.shape[1])):
        column = rows.columns[index] if is_table else Column(rows[:, index].astype(float), None, rows[:, index])
        name = names[index] if names else None
        if declared is None and is_table and (what := _not_a_variable(column, column_name(index, name), bool(names))):
            advice = "To model it anyway, declare its kind with the variables option."
            if names is None:
                raise DataError(
                    f"column {index} {what}. Remove it, or give the table a header so that it can be left out. {advice}"
                )
            warnings.warn(f"column {name!r} {what}, and is left out. {advice}", stacklevel=3)
        elif declared != "ignore":
            kept.append(index)
            variables.append(_variable(column, weight, index, name, declared, is_table))
            families.append(
                declared if isinstance(declared, type) else {"real": Gaussian, "count": Poisson}.get(variables[-1].kind)
            )
    if not kept:
        raise DataError("no column is left to model")
    if len(kept) < rows.shape[1] and names is None:
        raise DataError("a column can be ignored only in a table with names, since others match by position")

    x = as_numbers(Table(None, tuple(rows.columns[index] for index in kept)), variables) if is_table else rows
    schema = Schema(variables)
    schema.encode(x, float, weight)  # checks the domains
    x = x[weight > 0].astype(np.float32 if schema.size.max() < 2**24 else float)
    return TrainingData(*merge_repeats(Piece(x, weight[weight > 0])), tuple(variables), tuple(families))


def _by_position(declarations: Declarations, names: Sequence[str] | None, count: int) -> list[Declaration]:
    if declarations is None or isinstance(declarations, str | type):
        return [declarations] * count
    if not isinstance(declarations, Mapping):
        if names and all(isinstance(each, Variable) and each.name for each in declarations):
            declarations = dict.fromkeys(names, "ignore") | {each.name: each for each in declarations}  # type: ignore[union-attr]
        elif len(declarations) != count:
            raise DataError(f"the rows have {count} columns, but {len(declarations)} variables are declared")
        else:
            return list(declarations)
    result: list[Declaration] = [None] * count
    find = Finder(names or ())
    for key, declared in declarations.items():
        found = find(key) or ([int(str(key))] if str(key).isdecimal() and int(str(key)) < count else [])
        if len(found) != 1:
            raise DataError(f"variables declares {key!r}, but there is no such column")
        result[found[0]] = declared
    return result


def _not_a_variable(column: Column, where: str, is_named: bool) -> str | None:
    values = column.values[~np.isnan(column.values)]
    distinct = np.unique(values)
    if column.labels is None:
        counts_up = len(values) == len(distinct) >= 20 and (np.diff(distinct) == 1).all() and distinct[0] < 1e8
        return "numbers the rows, like an identifier" if counts_up and is_named else None
    if column.is_categorical:
        return None
    is_number = np.array([isinstance(loosely(label, column.decimal), float) for label in column.labels])
    if is_number.sum() > 10 and is_number[values.astype(int)].mean() > 0.5:
        row = int(np.isin(column.values, np.flatnonzero(~is_number)).argmax())
        raise DataError.at(
            row,
            where,
            f"{column.decoded()[row]!r} is not a number, though most of its column is. If it marks a gap, "
            "name it in the missing option; otherwise declare the column with the variables option",
        )
    if len(distinct) > MAX_LABELS or len(distinct) > max(20, len(values) / 2) or len(distinct) == len(values) >= 8:
        return f"has {len(distinct):,} different texts in {len(values):,} cells, like identifiers or free text"
    return None


def _variable(
    column: Column, weight: np.ndarray, index: int, name: str | None, declared: Declaration, is_table: bool
) -> Variable:
    observed = np.isfinite(column.values) & (weight > 0)
    values, weight = column.values[observed], weight[observed]
    is_codes = bool(((values >= 0) & (values == np.floor(values))).all())
    if isinstance(declared, numbers.Integral):
        declared = Variable(None, "binary" if declared == 2 else "categorical", int(declared))
    if isinstance(declared, Variable):
        variable = replace(declared, name=declared.name or name)
    elif isinstance(declared, type) and issubclass(declared, Family):
        is_bounded = declared.num_values is not Family.num_values
        variable = Variable(name, declared.kind, int(values.max(initial=1)) + 1 if is_bounded else None)
    elif declared is None:
        variable = Variable(name, "categorical" if column.labels else _kind(values, weight) if is_codes else "real")
    else:
        variable = Variable(name, str(declared))

    if variable.is_table and variable.labels is None:
        labels = column.labels
        if labels and declared is None and not column.is_categorical:
            labels = _one_spelling_each(labels, values, column_name(index, name))
        if (
            labels is None
            and is_table
            and variable.size is None
            and not (is_codes and values.max(initial=0) < MAX_CODES)
        ):
            labels = tuple(int(value) if value == int(value) else value for value in np.unique(values).tolist())
        size = variable.size or (len(labels) if labels else max(int(values.max(initial=0)) + 1, 2))
        variable = Variable(variable.name, "binary" if size == 2 else "categorical", size, labels)
    if variable.kind == "real" and variable.scale is None:
        centre, spread = weighted_moments(values, weight) if len(values) else (0.0, 1.0)
        if not np.isfinite(spread):
            raise DataError(f"{column_name(index, name)} has values too large to square")
        scale = spread or abs(centre) * 1e-3 or 1.0
        can_shift = not isinstance(declared, type) or declared.extent is not Family.extent
        variable = replace(
            variable, scale=scale, offset=variable.offset or (offset_for(centre, scale) if can_shift else 0.0)
        )
    return variable


def _one_spelling_each(labels: tuple[Any, ...], codes: np.ndarray, where: str) -> tuple[Any, ...]:
    """Of labels that differ only in letter case or spacing, the most common stands for all."""
    kept: dict[Any, Any] = {}
    for code in np.argsort(-np.bincount(codes.astype(int), minlength=len(labels)), kind="stable"):
        kept.setdefault(loosely(labels[code]), labels[code])
    if merged := [label for label in labels if kept[loosely(label)] != label]:
        warnings.warn(
            f"{where}: {merged[0]!r} is taken for {kept[loosely(merged[0])]!r}. To keep spellings apart, "
            "declare the column categorical with the variables option.",
            stacklevel=5,
        )
    return tuple(label for label in labels if kept[loosely(label)] == label)


def _kind(values: np.ndarray, weight: np.ndarray) -> str:
    """For whole numbers from 0. Codes use their last values; counts thin out, and may go on."""
    largest = values.max(initial=0)
    if largest <= 1:
        return "binary"
    if largest < MAX_CODES and weight[values >= largest - 1].sum() >= weight.sum() / (2 * largest + 2):
        return "categorical"
    return "count" if largest <= MAX_COUNT else "real"
