"""The `Form` of each variable in JSON. Names and categories may be tuples, intervals, dates and the like."""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np

from jspn.tables.seconds import zone_name
from jspn.variables.forms import Form, Unit


def form_as_json(form: Form | None, as_is: bool) -> dict[str, Any] | None:
    """Only the fields that differ from their defaults. With ``as_is``, their values stay the objects that they are."""
    if form is None:
        return None
    fields = form._asdict() | {"unit": tuple(form.unit)}
    changed = {name: value for name, value in fields.items() if not _is_default(value, Form._field_defaults[name])}
    return changed if as_is else {name: _packed(value) for name, value in changed.items()}


def form_from_json(fields: dict[str, Any] | None, as_is: bool) -> Form | None:
    if fields is None:
        return None
    form = Form(**fields if as_is else {name: _unpacked(value) for name, value in dict(fields).items()})
    return form._replace(unit=Unit(*form.unit))


def _is_default(value: Any, default: Any) -> bool:
    """A column's key is never compared, since it may be `pandas.NA`."""
    return value is None if default is None else bool(value == default)


def _packed(value: Any) -> Any:
    """An object names its type. One of any other type is kept as its text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return list(map(_packed, value))
    import pandas as pd

    match value:
        case np.generic():
            return _packed(value.item())
        case pd.Interval():
            return {"interval": _packed((value.left, value.right, value.closed))}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case dt.datetime():
            return {"moment": [value.isoformat(), value.tzinfo and zone_name(value.tzinfo)]}
        case dt.date():
            return {"date": [value.isoformat()]}
        case dt.time():
            return {"time": [value.isoformat()]}
        case dt.timedelta():
            return {"duration": [str(pd.Timedelta(value))]}
        case Decimal():
            return {"decimal": [str(value)]}
        case bytes():
            return {"bytes": [value.hex()]}
    return str(value)


def _unpacked(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_unpacked, value))
    if not isinstance(value, dict):
        return value
    import pandas as pd

    constructors: dict[str, Any] = {
        "interval": pd.Interval,
        "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
        "moment": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
        "date": dt.date.fromisoformat,
        "time": dt.time.fromisoformat,
        "duration": pd.Timedelta,
        "decimal": Decimal,
        "bytes": bytes.fromhex,
    }
    ((name, arguments),) = value.items()
    return constructors[name](*_unpacked(arguments))
