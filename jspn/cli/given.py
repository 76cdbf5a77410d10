"""Reads the conditions of ``--given``."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jspn.data.batch import Soft
from jspn.data.schema import Position, Schema
from jspn.door.checks import outside_domains
from jspn.door.rows import as_numbers
from jspn.errors import DataError, EmptyModelError
from jspn.queries.intervals import Interval, through_its_day
from jspn.queries.rejection import TooRareError
from jspn.tables.matching import Finder, some
from jspn.variables.variable import Variable, column_name, names_of

RANGE = ".."


class Given(NamedTuple):
    evidence: np.ndarray  # of one row, with the columns that have one value
    event: dict[int, Any]  # the others

    @classmethod
    def of(cls, conditions: Sequence[str], variables: Sequence[Variable]) -> "Given":
        allowed: dict[int, list[Any]] = defaultdict(list)
        for text in conditions:
            try:
                index, value = _column_and_value(text, variables)
                allowed[index].append(_range_or_code(value, variables[index]))
                if len(allowed[index]) > 1 and not _are_choices(allowed[index], variables[index]):
                    raise ValueError("a column can have one range, or several labels or whole numbers")
            except ValueError as error:
                raise ValueError(f"--given {text}: {error}") from None
        evidence, event = np.full(len(variables), np.nan), dict[int, Any]()
        for index, values in allowed.items():
            if isinstance(values[0], Interval):
                event[Position(index)] = values[0]
            elif len(values) == 1:
                evidence[index] = values[0]
            else:
                labels = variables[index].labels
                event[Position(index)] = values if labels is None else [labels[int(code)] for code in values]
        return cls(evidence, event)

    def as_evidence(self, schema: Schema) -> np.ndarray | Soft:
        """The conditions as evidence. The event becomes soft evidence, which needs variables of finite domains."""
        if not self.event:
            return self.evidence
        logs = np.zeros((len(schema), schema.largest_domain))
        for index, allowed in self.event.items():
            variable, values = schema.variables[index], np.arange(schema.largest_domain)
            if not schema.num_values[index]:
                raise ValueError(
                    f"--given: {column_name(index, variable.name)} has no finite domain, so here it takes one value; "
                    "jspn sample takes a range of it"
                )
            if isinstance(allowed, Interval):
                holds = (allowed.low <= values) & (values <= allowed.high)
            else:
                holds = np.isin(values, list(map(variable.labels.index, allowed)) if variable.labels else allowed)
            logs[index] = np.where(holds, 0, -np.inf)
        return Soft(logs[None], self.evidence)


@contextmanager
def blaming(conditions: Sequence[str]) -> Iterator[None]:
    """An error about evidence that is impossible names the conditions."""
    try:
        yield
    except TooRareError as error:
        raise ValueError(f"{str(error).removeprefix('row 0: ')}: {' and '.join(conditions)}") from None
    except DataError as error:
        if isinstance(error, EmptyModelError) or error.row is None or not conditions:
            raise
        raise ValueError(f"the model has no rows with {' and '.join(conditions)}") from None


def _are_choices(values: list[Any], variable: Variable) -> bool:
    return variable.coded.kind != "real" and not any(isinstance(value, Interval) for value in values)


def _column_and_value(text: str, variables: Sequence[Variable]) -> tuple[int, str]:
    """A name and a value may both have an equals sign."""
    names = names_of(variables)
    find = Finder(names)
    for at in (at for at, character in enumerate(text) if character == "="):
        if len(found := find(text[:at])) == 1:
            return found[0], text[at + 1 :]
    if "=" not in text or text.partition("=")[0].endswith(("<", ">", "!")):
        raise ValueError(f"write COLUMN=VALUE, or COLUMN=LOW{RANGE}HIGH with either end left open")
    raise ValueError(f"the model has no column {text.partition('=')[0]!r}, but {some(names)}")


def _range_or_code(text: str, variable: Variable) -> Interval | float:
    if RANGE not in text or Finder(variable.labels or ())(text):
        code = _code(text, variable)
        if outside_domains(Schema([variable]), np.array([[code]])).any():
            raise ValueError(f"the column takes only {variable.domain}")
        return code
    ends = [end.strip() for end in text.split(RANGE, 1)]
    labels = variable.labels or ()
    if any(isinstance(label, str) for label in labels) and not (variable.form and variable.form.is_ordered):
        raise ValueError("labels have no order; repeat --given for each that is allowed")
    low, high = (_code(end, variable) if end else default for end, default in zip(ends, Interval(), strict=True))
    high = through_its_day(ends[1], high, variable) if ends[1] else high
    if low > high:
        raise ValueError("the range ends before it starts")
    return Interval(low, high)


def _code(text: str, variable: Variable) -> float:
    try:
        code = float(as_numbers(np.array([[text]], object), [variable])[0, 0])
    except DataError as error:
        raise ValueError(str(error).partition(": ")[2].partition(";")[0]) from None
    if np.isnan(code):
        raise ValueError(f"{text!r} is not a value of this column")
    return code
