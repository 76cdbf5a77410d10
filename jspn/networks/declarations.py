"""The variables of a network, from what a user says of them, from rows, and from the shapes of its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.columns.training_data import training_data
from jspn.data.batch import Rows, as_batch
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError, StructureError
from jspn.networks.network import finite_variable
from jspn.tables.rows import as_array_or_table
from jspn.tables.table import Table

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


def with_values_in(train: Rows, names: Sequence[str], variables: Sequence[Variable | None]) -> list[Variable | None]:
    """An undeclared variable gets the values of its column, unless it has none there."""
    rows = as_array_or_table(as_batch(train).x)
    columns = rows.names if isinstance(rows, Table) and rows.names else None
    if columns is None and np.shape(rows)[1:] != (len(names),):
        raise DataError(f"the network has {len(names)} variables, but train has the shape {np.shape(rows)}")
    wanted = {name for name, variable in zip(names, variables, strict=True) if variable is None}
    if columns is not None and not wanted & set(columns):
        return list(variables)
    declared = "categorical" if columns is None else ["categorical" if each in wanted else "ignore" for each in columns]
    found = training_data(rows, declared).variables
    by_name = {each.name: each for each in found} if columns else dict(zip(names, found, strict=True))
    return [
        replace(own, name=name)
        if variable is None and (own := by_name.get(name)) and not (own.form and own.form.meaning == "empty")
        else variable
        for name, variable in zip(names, variables, strict=True)
    ]


def as_table(name: str, table: Any, num_axes: int) -> np.ndarray:
    try:
        array = np.array(table, float)
    except (ValueError, TypeError) as error:
        raise StructureError(f"the table of {name!r} is no array of numbers: {error}") from None
    if array.ndim != num_axes or not array.size:
        raise StructureError(f"the table of {name!r} needs {num_axes} axes, but has the shape {array.shape}")
    if not (is_valid := (array >= 0) & (array < np.inf)).all():
        place = list(map(int, np.unravel_index(np.argmin(is_valid), array.shape)))
        raise StructureError(f"the table of {name!r} has a negative, infinite or NaN entry at {place}")
    return array


def fitted_to_tables(
    names: Sequence[str | None],
    variables: Sequence[Variable | None],
    tables: Mapping[str, tuple[Sequence[int], np.ndarray]],
) -> tuple[Variable, ...]:
    """``tables`` has the scope and the array of each. Their axes give any unknown sizes, and must fit the rest."""
    result = list(variables)
    for table, (scope, array) in tables.items():
        for axis, (index, size) in enumerate(zip(scope, array.shape, strict=True)):
            result[index] = variable = result[index] or finite_variable(names[index], size)
            if variable.size != size:
                raise StructureError(
                    f"the table of {table!r} has the shape {array.shape}, but its axis {axis} is for "
                    f"{column_name(index, names[index])}, which has {variable.size} values"
                )
    if None in result:
        unknown = column_name(index := result.index(None), names[index])
        raise StructureError(f"nothing says which values {unknown} has; give their number or their labels in variables")
    return tuple(variable for variable in result if variable is not None)
