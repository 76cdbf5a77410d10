"""What users may say of their columns, in the ``variables`` option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Union

import numpy as np

from jspn.errors import DataError
from jspn.leaves.base import Family
from jspn.tables.matching import Finder
from jspn.variables.variable import Variable

Declaration = Variable | str | int | type[Family] | None
Declarations = Union[Declaration, Sequence[Declaration], Mapping[Any, Declaration], "WithDefault"]

ADAPTIVE, PARAMETRIC = "adaptive", "parametric"  # these leave a column's kind to be inferred, and choose its leaves


@dataclass(frozen=True)
class WithDefault:
    """For the callers whose default is not `PARAMETRIC`."""

    declarations: Declarations
    default: str  # for the columns that they say nothing of

    @classmethod
    def of(cls, declarations: Declarations) -> "WithDefault":
        given = declarations if isinstance(declarations, cls) else cls(declarations, PARAMETRIC)
        if isinstance(given.declarations, cls):
            return cls.of(given.declarations)
        is_for_all = given.declarations is not None and is_inferred(given.declarations)
        return cls(None, str(given.declarations)) if is_for_all else given


def is_inferred(declared: Declarations) -> bool:
    return declared is None or (isinstance(declared, str) and declared in (ADAPTIVE, PARAMETRIC))


def by_position(declarations: Declarations, names: Sequence[str] | None, count: int) -> list[Declaration]:
    if declarations is None or isinstance(declarations, str | type | int | np.integer | Variable):
        return [declarations] * count
    if isinstance(declarations, WithDefault):
        return by_position(WithDefault.of(declarations).declarations, names, count)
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
