"""Arrays with an axis for each of some variables, such as a network's tables. In pandas, the axes have labels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import NO_COMPLEX, StructureError
from jspn.graph.size import require_array
from jspn.tables.cells import clean, label_of
from jspn.tables.frames import as_pandas, is_frame
from jspn.tables.matching import Finder, some
from jspn.variables.variable import Variable


def has_labels(table: Any) -> bool:
    """Whether it is a Series or a data frame that says more than its array does, or a list with one."""
    if isinstance(table, list | tuple):
        return any(map(has_labels, table))
    if not is_frame(table) and not hasattr(table, "iloc"):
        return False
    return not all(_is_default(axis) and axis.name is None for axis in as_pandas(table).axes)


class LabelledArray(NamedTuple):
    """A table as it was given, with its axes in the order of their variables."""

    what: str  # the table, for messages
    values: np.ndarray
    labels: tuple[tuple[Any, ...] | None, ...]  # along each axis; None where it goes by position
    is_given: np.ndarray | bool = True  # a MultiIndex may leave out some entries

    @classmethod
    def of(cls, what: str, table: Any, scope: Sequence[str], names: Sequence[str]) -> "LabelledArray":
        """``scope`` has the name of each axis's variable, and ``names`` those of all variables.

        Each level of an index, and then of the columns, is an axis. One that is named after a variable is that
        variable's, and the others go in order.
        """
        if not has_labels(table):
            values = _numbers(what, table)
            if values.ndim != len(scope) or not values.size:
                raise StructureError(f"{what} needs {len(scope)} axes, but has the shape {values.shape}")
            return cls(what, values, (None,) * len(scope))
        if isinstance(table, list | tuple):
            raise StructureError(f"{what} is a list of labelled parts; join them with pandas.concat and its keys")
        table = as_pandas(table)
        if is_frame(table) and _is_long(table, scope):
            table = table.set_index(list(scope)).iloc[:, 0]
        values, levels = _numbers(what, table), _levels(what, table)
        levels = _in_order_of(what, levels, scope, names)
        places = tuple(np.broadcast_to(level.codes, values.shape) for level in levels)
        shape = tuple(len(level.labels) for level in levels)
        require_array(what, shape, 8)
        array, is_given = np.zeros(shape), np.zeros(shape, bool)
        array[places], is_given[places] = values, True
        if is_given.sum() < values.size:
            raise StructureError(f"{what} has two entries with the same labels")
        return cls(what, array, tuple(None if level.is_default else level.labels for level in levels), is_given)

    def in_order_of(self, variables: Sequence[Variable], row_tolerance: float | None) -> np.ndarray:
        """The entries, in the order of each variable's values.

        A row that adds up to 1 within ``row_tolerance`` may leave out its zeros, as ``value_counts`` does. Without
        a tolerance the rows are no probabilities, and no entry may be absent.
        """
        if not any(self.labels):
            return self.values
        codes = [
            range(length) if labels is None else self._codes(labels, variable)
            for labels, length, variable in zip(self.labels, self.values.shape, variables, strict=True)
        ]
        shape = tuple(
            len(own) if labels is None else variable.size or 0
            for own, labels, variable in zip(codes, self.labels, variables, strict=True)
        )
        require_array(self.what, shape, 8)
        array, is_given = np.zeros(shape), np.zeros(shape, bool)
        array[np.ix_(*codes)], is_given[np.ix_(*codes)] = self.values, self.is_given
        if row_tolerance is not None:
            is_given |= abs(array.sum(-1, keepdims=True) - 1) <= row_tolerance
        if not is_given.all():
            absent = zip(variables, np.argwhere(~is_given)[0].tolist(), strict=True)
            place = tuple(variable.labels[code] if variable.labels else code for variable, code in absent)
            raise StructureError(f"{self.what} has no entry for {place}")
        return array

    def _codes(self, labels: tuple[Any, ...], variable: Variable) -> list[int]:
        """The value that each label stands for. The numbers 0, 1, … are codes if none of them is a label."""
        known = variable.labels or range(variable.size or 0)
        find = Finder(known)
        found = [find(label) for label in labels]
        unknown = [label for label, own in zip(labels, found, strict=True) if len(own) != 1]
        if len(unknown) == len(labels) and set(labels) == set(range(len(known))):
            return list(map(int, labels))
        if unknown:
            owner = "its variable" if variable.name is None else repr(variable.name)
            raise StructureError(f"{self.what} has the label {unknown[0]!r} where {owner} has {some(known)}")
        codes = [own[0] for own in found]
        if len(set(codes)) < len(codes):
            raise StructureError(f"{self.what} has two labels for the value {known[max(codes, key=codes.count)]!r}")
        return codes


class _Level(NamedTuple):
    name: Any
    labels: tuple[Any, ...]  # in the order in which they first appear
    codes: np.ndarray  # each entry's position among them, in a shape that broadcasts to the table's
    is_default: bool


def _levels(what: str, table: Any) -> list[_Level]:
    levels = []
    for axis, index in enumerate(table.axes):
        for level, name in enumerate(index.names):
            codes, labels = index.get_level_values(level).factorize()
            if (codes < 0).any() or not len(codes):
                raise StructureError(f"{what} has a missing label, or no entries")
            codes = codes.reshape(-1, *[1] * (table.ndim - 1 - axis))
            levels.append(_Level(name, tuple(label_of(clean(each)) for each in labels), codes, _is_default(index)))
    return levels


def _in_order_of(what: str, levels: list[_Level], scope: Sequence[str], names: Sequence[str]) -> list[_Level]:
    if len(levels) != len(scope):
        raise StructureError(f"{what} needs a level of labels for each of {some(scope)}, but has {len(levels)}")
    find, named, others = Finder(names), dict[str, _Level](), list[_Level]()
    for level in levels:
        found = [] if level.name is None else find(level.name)
        if len(found) != 1:
            others.append(level)
        elif (name := names[found[0]]) in scope and name not in named:
            named[name] = level
        else:
            raise StructureError(f"{what} needs one level for each of {some(scope)}, but has another for {name!r}")
    return [named[name] if name in named else others.pop(0) for name in scope]


def _is_long(frame: Any, scope: Sequence[str]) -> bool:
    """Whether it has a column for each variable, and one more with the entries."""
    keys = {key for key in frame.columns if isinstance(key, str)}  # a number could as well be a value
    return frame.shape[1] == len(scope) + 1 and keys >= set(scope)


def _is_default(index: Any) -> bool:
    """Whether pandas numbered this axis for want of labels."""
    import pandas as pd

    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def _numbers(what: str, table: Any) -> np.ndarray:
    if isinstance(table, Mapping):
        raise StructureError(f"{what} is a dict; to give its entries by their labels, pass pandas.Series(table)")
    try:
        if not np.iscomplexobj(np.asarray(table)):
            return np.array(table, float)
    except (ValueError, TypeError) as error:
        raise StructureError(f"{what} is no array of numbers: {error}") from None
    raise StructureError(f"{what} is complex, but {NO_COMPLEX}")
