"""Finds which variables a table of observations has a column for, and refuses a column that seems misnamed."""

from collections.abc import Collection, Sequence
from difflib import SequenceMatcher

from jspn.cli.tables import note
from jspn.errors import DataError
from jspn.tables.cells import Column, loosely
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table
from jspn.variables.variable import Variable, names_of

# The share of letters that two names have in common. One wrong letter leaves 0.8 of five, and 0.67 of three. Names
# that are only that much alike are often unrelated, as day and dry are, so the cells must fit as well.
VERY_ALIKE, ALIKE = 0.8, 0.6
SHORTEST_STEM = 3  # letters; a shorter name, such as id, begins too many others


def observed_variables(
    table: Table, variables: Sequence[Variable], asked: Collection[int], ignored: Sequence[str]
) -> list[int] | None:
    """The positions of the variables that have a column, or None if the table must have them all.

    A table need not have a column for what was never observed, and may have others, such as an identifier. So a
    misspelt name would lose its evidence without a word.
    """
    if not table.names or any(variable.name is None for variable in variables):
        return None
    find, names = Finder(table.names), names_of(variables)
    passed_over = {at for name in ignored for at in find(name)}
    present = [index for index, name in enumerate(names) if set(find(name)) - passed_over]
    absent = [index for index, name in enumerate(names) if not find(name)]
    if passed_over and not present:
        raise DataError("no column of the table that --ignore leaves is a variable of the model")
    if not absent:
        return present
    accounted_for = passed_over | {at for name in names for at in find(name)}
    others = {name: table.columns[at] for at, name in enumerate(table.names) if at not in accounted_for}
    for name, column in others.items():
        suspects = [names[index] for index in absent if _may_hold(name, column, variables[index], index in asked)]
        if suspects:
            meant = max(suspects, key=lambda suspect: _likeness(name, suspect))
            raise DataError(
                f"the model has no variable {name!r}, and the table has no column {meant!r}; if that is what it "
                f"holds, rename it, and otherwise pass --ignore {name!r}"
            )
    if present:
        unknown = some([names[index] for index in absent])
        note(f"the table has no column for {len(absent):,} variables, which are taken as unknown: {unknown}")
    if present and others:
        note(f"columns that the model has no variable for are passed over: {some(list(others))}")
    return present or None


def _may_hold(name: str, column: Column, variable: Variable, is_asked: bool) -> bool:
    """Whether a column that matches no variable's name may be meant for this one."""
    likeness = _likeness(name, variable.name or "")
    if likeness >= VERY_ALIKE:
        return True
    if column.labels is None:  # numbers fit too many variables to count for much
        has_text = any(isinstance(loosely(label), str) for label in variable.labels or ())
        return likeness >= ALIKE and not has_text
    find = Finder(variable.labels or ())
    has_its_labels = all(find(label) or column.is_mark(label) for label in column.labels)
    return has_its_labels and (likeness >= ALIKE or not is_asked)  # true answers may stand beside the evidence


def _likeness(first: str, second: str) -> float:
    """From 0 to 1, whatever the letter case and punctuation.

    Letters may have changed places. A name is also alike to one that it begins, as temp is to temperature.
    """
    first, second = ("".join(filter(str.isalnum, name.casefold())) for name in (first, second))
    if first and sorted(first) == sorted(second):
        return 1.0
    shorter, longer = sorted([first, second], key=len)
    is_stem = len(shorter) >= SHORTEST_STEM and longer.startswith(shorter)
    return max(SequenceMatcher(None, first, second).ratio(), ALIKE if is_stem else 0)
