"""What cells mean together: numbers, amounts, dates, times or durations, if they all are of one sort."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jspn.tables.dates import match_date, parse_date, parse_duration, parse_time
from jspn.tables.numbers import Amount, is_code, parse_amount, parse_number
from jspn.tables.seconds import seconds_of, step_of, zone_name
from jspn.variables.forms import Form, Unit

TRUTHS = {"true": 1.0, "false": 0.0}


class Percent(float):
    """A number that a sheet shows as a percentage: 0.15 for 15%."""


class Reading(NamedTuple):
    values: np.ndarray
    form: Form


def read_cells(
    cells: Sequence[Any], decimal: str = ".", day_first: bool | None = None, is_number: bool = False
) -> Reading | None:
    """``None`` if the cells are labels. None of them is a missing cell, and their text is stripped.

    Where ``is_number`` says that numbers are wanted, codes such as 007 and the words true and false count as such.
    """
    return (
        _numbers(cells, decimal, is_number)
        or _temporal(_each(cells, dt.time, parse_time), "time")
        or _temporal(_each(cells, dt.timedelta | dt.time, parse_duration), "duration")
        or _dates(cells, day_first)
        or _amounts(cells, decimal)
    )


def sort_of(cell: Any, decimal: str = ".", is_number: bool = False) -> Form | None:
    """The meaning and the unit of one cell on its own, or ``None`` for a label."""
    if isinstance(cell, str) and not (is_number or re.search(r"\d", cell)):
        return None
    if isinstance(cell, str) and parse_number(cell, decimal) is not None and (is_number or not is_code(cell)):
        return Form()
    reading = read_cells([cell], decimal, is_number=is_number)
    if reading is None:
        return None
    meaning = {"day or month": "date", "time": "duration", "boolean": "number"}.get(*[reading.form.meaning] * 2)
    return Form(meaning, unit=Unit(suffix=reading.form.unit.name))


def _each(cells: Sequence[Any], types: Any, parse: Callable[[str], Any]) -> list[Any] | None:
    """The cells, with their text parsed. It gives up at the first that does not fit."""
    parsed = []
    for cell in cells:
        value = parse(cell) if isinstance(cell, str) else cell if isinstance(cell, types) else None
        if value is None:
            return None
        parsed.append(value)
    return parsed


def _numbers(cells: Sequence[Any], decimal: str, is_number: bool) -> Reading | None:
    def parse(text: str) -> float | None:
        if is_number:
            return TRUTHS.get(text.casefold(), parse_number(text, decimal))
        return None if is_code(text) and not has_fractions else parse_number(text, decimal)

    has_fractions = sum(isinstance(cell, str) and decimal in cell for cell in cells) > len(cells) / 2
    parsed = _each(cells, Real | Decimal, parse)
    if parsed is None:
        return None
    values, types = np.array(parsed, float), set(map(type, cells))
    if types == {Decimal}:
        places = max(-cell.as_tuple().exponent if cell.is_finite() else 0 for cell in cells)
        return Reading(values, Form(dtype="decimal", step=10.0 ** -max(places, 0)))
    is_boolean = all(isinstance(cell, bool) or (isinstance(cell, str) and cell.casefold() in TRUTHS) for cell in cells)
    meaning = "boolean" if cells and is_boolean else "fraction" if types == {Percent} else "number"
    is_whole = all(
        isinstance(cell, int) or (isinstance(cell, str) and not {decimal, "e", "E"} & {*cell}) for cell in cells
    )
    return Reading(values, Form(meaning, step=1.0 if is_whole else None))


def _amounts(cells: Sequence[Any], decimal: str) -> Reading | None:
    """Bare numbers among them are in the same unit."""

    def parse(text: str) -> Amount | None:
        number = None if is_code(text) else parse_number(text, decimal)
        return parse_amount(text, decimal) if number is None else Amount(number, Unit(), text)

    amounts = _each(
        [str(cell).replace(".", decimal) if type(cell) in (int, float) else cell for cell in cells], (), parse
    )
    units = Counter(amount.unit for amount in amounts or () if amount.unit.name)
    if amounts is None or len({unit.name for unit in units}) != 1:
        return None
    unit = units.most_common(1)[0][0]._replace(group=max(unit.group for unit in units))
    places = max(len(amount.digits.partition(decimal)[2]) for amount in amounts)
    return Reading(np.array([amount.value for amount in amounts]), Form(step=10.0**-places, unit=unit))


def _temporal(parsed: list[Any] | None, meaning: str, zone: str | None = None) -> Reading | None:
    if parsed is None:
        return None
    values = np.array([seconds_of(cell) for cell in parsed])
    return Reading(values, Form(meaning, step=step_of(values, zone), zone=zone))


def _dates(cells: Sequence[Any], day_first: bool | None) -> Reading | None:
    orders = (True, False) if day_first is None else (day_first,)
    readings = {order: _dates_in_order(cells, order) for order in orders}
    possible = {order: reading for order, reading in readings.items() if reading is not None}
    if not possible:
        return None
    order, reading = next(iter(possible.items()))
    texts = [cell for cell in cells if isinstance(cell, str) and not cell[:4].isdigit()]
    matches = [match for match in map(match_date, texts) if match and "one" in match.groupdict()]
    if not matches:
        return reading._replace(form=reading.form._replace(dtype="date" if type(cells[0]) is dt.date else None))
    has_two_readings = len(possible) == 2 and (possible[True].values != possible[False].values).any()
    has_points = all(match["mark"] == "." for match in matches)  # nobody writes the month first with points
    may_start_with_year = all(re.match(r"\d\d-(0\d|1[012])-([012]\d|3[01])\b", match.string) for match in matches)
    if day_first is None and ((has_two_readings and not has_points) or may_start_with_year):
        return reading._replace(form=Form("day or month"))
    return reading._replace(form=reading.form._replace(day_first=order))


def _dates_in_order(cells: Sequence[Any], day_first: bool) -> Reading | None:
    """Dates in several zones are given in UTC."""
    dates = _each(cells, dt.date, lambda text: parse_date(text, day_first))
    zones = {getattr(date, "tzinfo", None) for date in dates or ()}
    names = {zone_name(zone) if zone else "UTC" for zone in zones}
    return _temporal(dates, "date", None if zones <= {None} else names.pop() if len(names) == 1 else "UTC")
