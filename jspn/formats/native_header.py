"""Checks that each field of a model file's header has the type that docs/files.md gives it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jspn.variables.forms import MEANINGS

TYPES = ("|b1", "<i4", "<i8", "<u4", "<f2", "<f4", "<f8")


class Field(NamedTuple):
    """What a value of the header must be."""

    wanted: str
    holds: Callable[[Any], bool]
    items: "Field | None" = None  # of a list
    fields: "Mapping[str, Field] | None" = None  # of an object, which need not have them all

    def or_null(self) -> "Field":
        return self._replace(wanted=f"{self.wanted} or null", holds=lambda value: value is None or self.holds(value))

    def check(self, value: Any, place: str) -> None:
        """This recurses as deeply as these are nested, whatever the value is."""
        if not self.holds(value):
            raise ValueError(f"{place or 'it'} must be {self.wanted}, not {value!r:.40}")
        if self.items is not None:
            for index, item in enumerate(value or ()):
                self.items.check(item, f"{place}[{index}]")
        for name, field in (self.fields or {}).items():
            if value and name in value:
                field.check(value[name], f"{place}.{name}".lstrip("."))


def _of_type(wanted: str, *types: type) -> Field:
    return Field(wanted, lambda value: type(value) in types)


def _one_of(*choices: Any) -> Field:
    return Field(f"one of {', '.join(map(str, choices))}", lambda value: value in choices)


def _list_of(items: Field) -> Field:
    return _of_type("a list", list)._replace(items=items)


def _object(**fields: Field) -> Field:
    return _of_type("an object", dict)._replace(fields=fields)


TEXT, NUMBER, FLAG = _of_type("text", str), _of_type("a number", int, float), _of_type("true or false", bool)
COUNT = Field("a whole number from 0", lambda value: type(value) is int and value >= 0)
LABEL = Field("text or a number", lambda value: not isinstance(value, list | dict))
DECIMALS = Field("a whole number from 0 to 15", lambda value: COUNT.holds(value) and value <= 15)
BINS = _object(
    edges=_list_of(NUMBER),
    shares=_list_of(NUMBER),
    codes=_list_of(COUNT),
    atoms=_list_of(NUMBER),
    tail_scale=NUMBER,
    step=NUMBER,
    origin=NUMBER,
    decimals=DECIMALS,
)
ORDER = _object(greater=_list_of(TEXT), lesser=_list_of(TEXT), decimals=DECIMALS, precision=NUMBER)
VARIABLE = _object(
    name=_of_type("text", str, int).or_null(),
    kind=TEXT,
    size=Field("a whole number", lambda value: NUMBER.holds(value) and value % 1 == 0).or_null(),
    labels=_list_of(LABEL).or_null(),
    offset=NUMBER,
    scale=NUMBER.or_null(),
    bins=BINS,
    orders=_list_of(ORDER),
)
FORM = _object(
    meaning=_one_of(*MEANINGS),
    dtype=TEXT.or_null(),
    step=Field("a positive number", lambda value: NUMBER.holds(value) and 0 < value < math.inf).or_null(),
    zone=TEXT.or_null(),
    unit=_list_of(TEXT),
    day_first=FLAG.or_null(),
    categories=_of_type("a list", list).or_null(),
    is_ordered=FLAG,
    marks=_list_of(TEXT),
)
BALANCE = _object(greater=_list_of(TEXT), lesser=_list_of(TEXT), is_exact=FLAG)
DIFFERENCE = _object(
    column=VARIABLE, form=FORM.or_null(), balances=_list_of(BALANCE), decimals=DECIMALS, precision=NUMBER
)
LAYOUT = _object(shape=_list_of(COUNT), is_conditional=FLAG, scope=_list_of(COUNT).or_null())
HEADER = _object(
    variables=_list_of(VARIABLE),
    forms=_list_of(FORM.or_null()),
    families=_list_of(TEXT),
    origins=_list_of(TEXT.or_null()),
    arrays=_list_of(_object(name=TEXT, type=_one_of(*TYPES), shape=_list_of(COUNT))),
    names=_list_of(TEXT),
    pairs=_list_of(TEXT),
    shared=_object(names=_list_of(TEXT), pairs=_list_of(TEXT), layouts=_list_of(LAYOUT.or_null())),
    hard_zeros=FLAG,
    channels=_list_of(TEXT.or_null()),
    determinants=_list_of(TEXT.or_null()),
    differences=_list_of(DIFFERENCE.or_null()),
)


def check_header(header: Any) -> None:
    """Raises a `ValueError` that names the field."""
    HEADER.check(header, "")
