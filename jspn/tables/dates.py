"""Dates, times of day and durations as text.

The patterns here decide which texts are whole dates and where their parts stand, and `datetime` reads the result.
pandas' parser cannot take their place. It completes labels such as "may" and "10A" to dates, turns the sign of
"GMT+02", and moves the century of a short year with today's date. Its `guess_datetime_format` knows no short year,
and in pandas 2 `to_datetime` takes only the years 1678 to 2261.
"""

import datetime as dt
import re
from collections.abc import Sequence

MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTH_NUMBERS = {name[:length].lower(): index for index, name in enumerate(MONTHS, 1) for length in (3, 4, 9)}
FIRST_SHORT_YEAR = 1969  # two digits stand for the hundred years from here, as in POSIX

CLOCK = (
    r"(?P<hour>\d\d?)"
    r"(?::(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]+))?)?|(?=\s?[ap]\.?m))"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
)
ZONE = r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<offset>[-+][0-9]{2}(?::?[0-9]{2}){0,2}))"
NAME, DAY = r"(?P<name>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?P<ordinal>st|nd|rd|th)?"
DATES = [  # "one" and "two" are the day and the month, in either order
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<two>\d\d?)(?P=mark)(?P<year>\d{4})",
    r"(?P<one>\d\d?)(?P<mark>/)(?P<two>\d\d?)/(?P<year>\d\d)",
    r"(?P<one>\d\d)(?P<mark>[-.])(?P<two>\d\d)(?P=mark)(?P<year>\d\d)",  # padded, since 1.2.10 is a version
    rf"{DAY}\.?[- /]?{NAME},?[- /]?(?P<year>\d{{4}}|\d\d)",
    rf"{NAME}[- ]{DAY},?[- ](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[- ]{NAME}[- ]{DAY}",
    r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
]
DAY_OR_MONTH = ("day", "month", "one", "two")
WEEKDAY = r"(?:(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)\.?,? )?"
LAYOUTS = [re.compile(rf"{WEEKDAY}{date}(?:(?:T|,?\s+|\sat\s){CLOCK}(?: ?{ZONE})?)?", re.I) for date in DATES]
ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.A)
TIME = re.compile(CLOCK, re.I)
DURATION = re.compile(
    r"(?:(?P<days>-?\d+) days?,? ?)?"
    r"(?:(?P<sign>[-+])?(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?)?"
)


def match_date(text: str) -> re.Match[str] | None:
    return next(filter(None, (layout.fullmatch(text) for layout in LAYOUTS)), None) if len(text) >= 6 else None


def parse_date(text: str, day_first: bool) -> dt.datetime | None:
    try:
        if ISO.fullmatch(text):
            return dt.datetime.fromisoformat(text)
        match = match_date(text)
        return None if match is None else dt.datetime.fromisoformat(_iso_date(match.groupdict(), day_first))
    except (ValueError, KeyError):  # there is no such day, or no such month
        return None


def _iso_date(parts: dict[str, str], day_first: bool) -> str:
    """The matched parts of a date, spelled in ISO 8601."""
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year = FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100
    day = int(parts.get("day") or parts["one" if day_first else "two"])
    if "name" in parts:
        month = MONTH_NUMBERS[parts["name"].lower()]
    else:
        month = int(parts.get("month") or parts["two" if day_first else "one"])
    return f"{year:04}-{month:02}-{day:02}T{_iso_time(parts)}"


def _iso_time(parts: dict[str, str]) -> str:
    """The matched time of day and its zone, spelled in ISO 8601. A date without a time is at midnight."""
    hour = int(parts["hour"] or 0)
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"] in "pP" else 0)
    zone = parts.get("offset") or ("Z" if parts.get("zone") else "")
    clock = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}.{parts['fraction'] or 0}"
    return clock + zone.replace(":", "")


def parse_time(text: str) -> dt.time | None:
    match = TIME.fullmatch(text)
    return dt.time.fromisoformat(_iso_time(match.groupdict())) if match and int(match["hour"]) < 24 else None


def parse_duration(text: str) -> dt.timedelta | None:
    """As Python, pandas and spreadsheets write one."""
    match = DURATION.fullmatch(text) if 0 < len(text) < 40 else None
    if match is None:
        return None
    days, hours, minutes, seconds = (float(match[name] or 0) for name in ("days", "hour", "minute", "second"))
    if max(abs(days), hours) > 1e7:
        return None
    clock = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return dt.timedelta(days) + (-clock if match["sign"] == "-" else clock)


def spell_like(examples: Sequence[str], value: dt.datetime | dt.time, day_first: bool | None) -> str | None:
    """``value`` in the spelling of the first example; the others show its padding. ``None`` if it has none."""
    matcher = TIME.fullmatch if isinstance(value, dt.time) else match_date
    matches = [match for match in map(matcher, examples) if match]
    if not matches:
        return None
    template = matches[0]
    seen = {
        name: [match[name] for match in matches if match.re is template.re and match[name]]
        for name in template.groupdict()
    }
    days_and_months = [text for name in DAY_OR_MONTH for text in seen.get(name, [])]
    seen |= dict.fromkeys(DAY_OR_MONTH, days_and_months)  # both are padded, or neither
    parts = _clock_parts(value, seen) if isinstance(value, dt.time) else _date_parts(value, seen, template, day_first)
    text = template.string
    for name in sorted(parts.keys() & template.groupdict().keys(), key=template.start, reverse=True):
        if template[name]:
            part = str(parts[name]).upper() if template[name].isupper() else str(parts[name])
            padded = part.zfill(min(map(len, seen[name]))) if part.isdigit() else part
            text = text[: template.start(name)] + padded + text[template.end(name) :]
    return text


def _clock_parts(time: dt.time, seen: dict[str, list[str]]) -> dict[str, int | str]:
    places = max(map(len, seen["fraction"]), default=0)
    return {
        "hour": (time.hour % 12 or 12) if seen["half"] else time.hour,
        "half": "ap"[time.hour >= 12],
        "minute": time.minute,
        "second": time.second,
        "fraction": f"{time.microsecond:06}".ljust(places, "0")[:places],
    }


def _date_parts(
    date: dt.datetime, seen: dict[str, list[str]], template: re.Match[str], day_first: bool | None
) -> dict[str, int | str]:
    def shortened(name: str, group: str) -> str:
        return name if any(len(each) > 3 and each.lower() != "sept" for each in seen.get(group, [])) else name[:3]

    if zone := dt.time.fromisoformat(_iso_time(template.groupdict())).tzinfo:
        date = date.replace(tzinfo=date.tzinfo or dt.UTC).astimezone(zone)
    is_short = len(template["year"]) == 2 and 0 <= date.year - FIRST_SHORT_YEAR < 100
    return _clock_parts(date.time(), seen) | {
        "year": f"{date.year:04}"[2 * is_short :],
        "month": date.month,
        "day": date.day,
        "one": date.day if day_first else date.month,
        "two": date.month if day_first else date.day,
        "name": shortened(MONTHS[date.month - 1], "name"),
        "weekday": shortened(WEEKDAYS[date.weekday()], "weekday"),
        "ordinal": "th" if date.day // 10 == 1 else {1: "st", 2: "nd", 3: "rd"}.get(date.day % 10, "th"),
    }
