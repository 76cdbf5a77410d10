"""The variables of a network, from what a user says of them, from rows, and from the axes of its tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.errors import StructureError
from jspn.networks.cases import Cases
from jspn.networks.network import ROW_TOLERANCE, finite_variable
from jspn.tables.labelled_arrays import LabelledArray
from jspn.variables.variable import Variable, column_name

Values = Variable | int | Sequence[Any] | None  # of one variable: their number, or their labels
DeclaredValues = Mapping[Any, Values] | Sequence[Values] | int | None


def declared_variables(names: Sequence[str | None], declared: DeclaredValues) -> list[Variable | None]:
    """Declarations go by name, by position, or for all variables."""
    keys = [str(index) if name is None else name for index, name in enumerate(names)]
    if declared is None or isinstance(declared, int | np.integer):
        declared = [declared] * len(names)
    if not isinstance(declared, Mapping):
        if len(declared) and all(isinstance(each, Variable) and each.name in keys for each in declared):
            declared = {each.name: each for each in declared if isinstance(each, Variable)}
        elif len(declared) == len(names):
            declared = dict(zip(keys, declared, strict=True))
        else:
            raise StructureError(f"the network has {len(names)} variables, but {len(declared)} are declared")
    by_key = {str(key): values for key, values in declared.items()}
    if unknown := by_key.keys() - set(keys):
        raise StructureError(f"variables declares {min(unknown)!r}, which is not in the network")
    return [_variable(index, name, by_key.get(key)) for index, (name, key) in enumerate(zip(names, keys, strict=True))]


def _variable(index: int, name: str | None, values: Values) -> Variable | None:
    if values is None:
        return None
    if isinstance(values, int | np.integer):
        return finite_variable(name, int(values))
    if isinstance(values, Variable) and values.is_table and values.size:
        return replace(values, name=values.name if name is None else name)
    if isinstance(values, Variable | str | type) or not np.iterable(values):
        raise StructureError(
            f"{column_name(index, name)} needs finitely many values: give their number or their labels, not {values!r}"
        )
    labels = tuple(each.item() if isinstance(each, np.generic) else each for each in values)
    return finite_variable(name, len(labels), labels)


def resolved_variables(
    names: Sequence[str | None],
    declared: Sequence[Variable | None],
    tables: Iterable[tuple[Sequence[int], LabelledArray]],
    cases: Cases | None = None,
) -> tuple[Variable, ...]:
    """The variables, from their declarations, the axes of the tables with these scopes, and the training rows."""
    sizes = [None if variable is None else variable.size for variable in declared]
    labelled: list[list[Variable]] = [[] for _ in names]
    for scope, table in tables:
        for index, labels, length in zip(scope, table.labels, table.values.shape, strict=True):
            if labels is None:
                sizes[index] = sizes[index] or length
            else:
                are_codes = set(labels) == set(range(length))
                labelled[index].append(finite_variable(names[index], length, None if are_codes else labels))

    variables = []
    for index, (name, variable, size, shown) in enumerate(zip(names, declared, sizes, labelled, strict=True)):
        if variable is None or variable.labels is None:
            in_rows = cases and cases.variable(index, is_sized=bool(size or shown))
            variable = _with_values_shown(index, name, variable, size, [in_rows, *shown] if in_rows else shown)
        variables.append(variable)
    return tuple(variables)


def _with_values_shown(
    index: int, name: str | None, declared: Variable | None, size: int | None, shown: list[Variable]
) -> Variable:
    """The variable with the longest list of values that is shown, unless those are some codes of a known size."""
    where = column_name(index, name)
    fullest = max(shown, key=lambda each: (each.size, each.labels is not None), default=None)
    if fullest is None:
        if size is None:
            raise StructureError(
                f"nothing says which values {where} has; give their number or their labels in variables"
            )
        return declared or finite_variable(name, size)
    are_codes = set(fullest.labels or range(fullest.size or 0)) <= set(range(size or 0))
    if size is not None and are_codes and (declared is not None or fullest.size != size):
        return declared or replace(finite_variable(name, size), form=fullest.form)
    if declared is not None and declared.size != fullest.size:
        if fullest.labels is None:  # the code that is too large is reported with its place
            return declared
        raise StructureError(
            f"{where} is declared with {size} values, but has {fullest.size}: {fullest.values_in_words}. Declare its "
            "labels in variables"
        )
    return fullest


def checked_entries(
    table: LabelledArray, scope: Sequence[int], variables: Sequence[Variable], is_conditional: bool
) -> np.ndarray:
    """The array of a table, in the order of its variables' values."""
    array = table.in_order_of([variables[index] for index in scope], ROW_TOLERANCE if is_conditional else None)
    for axis, (index, length) in enumerate(zip(scope, array.shape, strict=True)):
        if variables[index].size != length:
            raise StructureError(
                f"{table.what} has the shape {array.shape}, but its axis {axis} is for "
                f"{column_name(index, variables[index].name)}, which has {variables[index].size} values"
            )
    if not (is_valid := (array >= 0) & (array < np.inf)).all():
        place = list(map(int, np.unravel_index(np.argmin(is_valid), array.shape)))
        raise StructureError(f"{table.what} has a negative, infinite or NaN entry at {place}")
    return array
