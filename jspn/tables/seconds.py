"""Dates, times of day and durations as seconds, and back."""

import datetime as dt
from typing import Any

import numpy as np

from jspn.variables.forms import DAY, STEP_NAMES, Form

EPOCH_DAY = dt.date(1970, 1, 1).toordinal()
CALENDAR = (1 - EPOCH_DAY) * DAY, (dt.date.max.toordinal() + 1 - EPOCH_DAY) * DAY  # the years 1 to 9999
NANOSECOND_RANGE = 106_750 * DAY  # what 64 bits of nanoseconds hold, either way
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def seconds_of(cell: dt.date | dt.time | dt.timedelta) -> float:
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds()
    seconds = (cell.toordinal() - EPOCH_DAY) * DAY if isinstance(cell, dt.date) else 0.0
    if isinstance(cell, dt.datetime | dt.time):
        seconds += 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
        seconds -= (cell.utcoffset() or dt.timedelta()).total_seconds()
    return seconds


def seconds_in(array: np.ndarray) -> np.ndarray:
    """Of NumPy's dates or durations, in any of the units that pandas has."""
    whole, rest = np.divmod(array.view(np.int64), ticks := TICKS[np.datetime_data(array.dtype)[0]])
    return np.where(np.isnat(array), np.nan, whole + rest / ticks)


def zone_name(zone: dt.tzinfo) -> str:
    """A name that pandas takes."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    return str(dt.timezone(offset)) if (offset := zone.utcoffset(None)) is not None else "UTC"


def wall_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """What the clocks of ``zone`` show at these instants."""
    if zone is None:
        return seconds
    return seconds_in(_index(seconds, "M").tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy())


def instants(wall: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of `wall_clock`. Of an hour that comes twice, it takes the first."""
    if zone is None:
        return wall
    local = _index(wall, "M").tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return seconds_in(local.tz_convert(None).to_numpy())


def step_of(seconds: np.ndarray, zone: str | None = None) -> float:
    """The coarsest unit of the clock in which all are whole."""
    wall = wall_clock(seconds[~np.isnan(seconds)], zone)
    is_whole = (step for step in STEP_NAMES if (abs(wall - np.round(wall / step) * step) < 5e-7).all())
    return float(next(is_whole, 1e-6))


def temporal_index(seconds: np.ndarray, form: Form) -> Any:
    """A pandas index of dates or of durations: on the form's steps, and within what its type holds."""
    step = form.step or 1e-6
    low, high = (0.0, DAY) if form.meaning == "time" else CALENDAR
    if form.meaning == "duration":
        low = -high
    if "[ns" in (form.dtype or ""):
        low, high = -NANOSECOND_RANGE, NANOSECOND_RANGE
    margin = DAY * (form.zone not in (None, "UTC"))
    seconds = np.clip(seconds, low + margin, high - margin - max(step, 1e-3))
    shift = wall_clock(seconds, form.zone) - seconds
    wall = np.round((seconds + shift) / step) * step
    index = _index(instants(wall, form.zone) if step == DAY else wall - shift, "M" if form.meaning == "date" else "m")
    index = index.round("ms") if step == 1e-3 else index
    return index if form.zone is None else index.tz_localize("UTC").tz_convert(form.zone)


def _index(seconds: np.ndarray, kind: str) -> Any:
    import pandas as pd

    fraction, whole = np.modf(np.nan_to_num(seconds))
    array = (whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)).view(f"{kind}8[us]")
    array[np.isnan(seconds)] = "NaT"
    return pd.Index(array)
