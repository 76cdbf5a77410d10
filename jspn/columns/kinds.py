"""What a column is: its kind, its domain and its family of leaves."""

import numbers
import warnings
from dataclasses import replace

import numpy as np

from jspn.columns.declarations import Declaration, is_inferred
from jspn.errors import DataError, advised
from jspn.leaves.base import Family, weighted_moments
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.poisson import Poisson
from jspn.model.offsets import offset_for
from jspn.tables.cells import Column
from jspn.tables.column import as_spelled
from jspn.tables.encoding import encode_column, refuse_nested, refuse_odd_cells
from jspn.tables.spellings import usual_spellings
from jspn.variables.forms import Form, Unit
from jspn.variables.variable import Variable, column_name

MAX_CODES, MAX_COUNT = 32, 1000  # the most that is inferred, not declared


def as_declared(column: Column, declared: Declaration, where: str) -> Column:
    """The column read again as labels or as numbers, where it is declared to be those."""
    if declared is None:
        return column
    refuse_nested(column, where)
    if is_inferred(declared):
        return column
    if isinstance(declared, Variable) and declared.form is not None and declared.labels is None:
        return encode_column(column, declared, where).column
    if _is_table(declared):
        return as_spelled(column)
    if column.labels is None:
        return column
    encoded = encode_column(column, Variable(None, "real"), where)
    refuse_odd_cells(encoded, Variable(None, "real", form=encoded.column.form), where)
    return encoded.column


def _is_table(declared: Declaration) -> bool:
    if isinstance(declared, Variable):
        return declared.is_table
    return isinstance(declared, numbers.Integral) or (declared not in ("count", "real") and isinstance(declared, str))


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
    elif is_inferred(declared):
        is_measured = column.form.is_temporal or column.form.unit.name or not is_codes
        variable = Variable(name, "categorical" if column.labels else "real" if is_measured else _kind(values, weight))
    else:
        variable = Variable(name, str(declared))

    if variable.is_table and variable.labels is None:
        labels = column.labels
        if labels and declared is None and not column.is_categorical:
            labels = without_stray_spellings(labels, values, weight, column_name(index, name))
        if (
            labels is None
            and is_table
            and variable.size is None
            and not (is_codes and values.max(initial=0) < MAX_CODES)
        ):
            labels = tuple(int(value) if value == int(value) else value for value in np.unique(values).tolist())
        size = variable.size or (len(labels) if labels else max(int(values.max(initial=0)) + 1, 2))
        variable = Variable(variable.name, "binary" if size == 2 else "categorical", size, labels)
    if variable.coded.kind == "real" and variable.scale is None:
        centre, spread = weighted_moments(values, weight) if len(values) else (0.0, 1.0)
        if not np.isfinite(spread):
            raise DataError(f"{column_name(index, name)} has values too large to square")
        scale = spread or abs(centre) * 1e-3 or 1.0
        can_shift = not isinstance(declared, type) or declared.extent is not Family.extent
        offset = float(centre) if column.form.meaning == "date" else offset_for(centre, scale)
        variable = replace(variable, scale=scale, offset=variable.offset or (offset if can_shift else 0.0))
    if isinstance(declared, Variable) and declared.form is not None:
        return replace(variable, form=declared.form)
    return replace(variable, form=_form(column, variable, is_table))


def _form(column: Column, variable: Variable, is_table: bool) -> Form | None:
    form = column.form if is_table else None
    if form is not None and any(isinstance(label, str) for label in variable.labels or ()):
        form = form._replace(meaning="label", step=None, zone=None, unit=Unit())
    return (form or Form())._replace(meaning="empty") if np.isnan(column.values).all() else form


def family_of(variable: Variable, declared: Declaration) -> type[Family] | None:
    """``None`` where the leaves are tables."""
    return declared if isinstance(declared, type) else {"real": Gaussian, "count": Poisson}.get(variable.coded.kind)


def without_stray_spellings(
    labels: tuple[str, ...], codes: np.ndarray, weight: np.ndarray, where: str
) -> tuple[str, ...]:
    """The labels of a column, less those that are only slips for another. It warns of the first of those."""
    totals = np.bincount(codes.astype(int), weight, len(labels))
    usual = usual_spellings(labels, totals.tolist(), float(weight[weight > 0].min(initial=1)))
    if strays := [label for label in labels if usual[label] != label]:
        warning = UserWarning(f"{where}: {strays[0]!r} is taken for {usual[strays[0]]!r}.")
        advice = " To keep spellings apart, declare the column categorical with {variables}."
        warnings.warn(advised(warning, advice), stacklevel=6)
    return tuple(label for label in labels if usual[label] == label)


def _kind(values: np.ndarray, weight: np.ndarray) -> str:
    """The kind of a column of whole numbers from 0. Codes use their last values; counts thin out, and may go on."""
    largest = values.max(initial=0)
    if largest <= 1:
        return "binary"
    if largest < MAX_CODES and weight[values >= largest - 1].sum() >= weight.sum() / (2 * largest + 2):
        return "categorical"
    return "count" if largest <= MAX_COUNT else "real"
