"""What a column is: whether it is a variable, of which kind, and with which family of leaves."""

import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.columns.declarations import Declaration
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError
from jspn.leaves.base import Family, weighted_moments
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.poisson import Poisson
from jspn.tables.cells import Column, loosely

MAX_CODES, MAX_COUNT, MAX_LABELS = 32, 1000, 1000  # the most that is inferred, not declared


def why_not_a_variable(column: Column, where: str, is_named: bool) -> str | None:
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


def variable_of(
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


def family_of(variable: Variable, declared: Declaration) -> type[Family] | None:
    """``None`` where the leaves are tables."""
    return declared if isinstance(declared, type) else {"real": Gaussian, "count": Poisson}.get(variable.kind)


def offset_for(centre: float, spread: float) -> float:
    """The offset of a real column: none, unless float32 would lose digits that matter."""
    return float(centre) if abs(centre) > 16 * spread else 0.0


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
