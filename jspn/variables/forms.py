"""What a column was before it became numbers, so that it can come back so."""

from typing import Any, NamedTuple

DAY = 86400.0
STEP_NAMES = {DAY: "day", 3600: "hour", 60: "minute", 1: "second", 1e-3: "millisecond", 1e-6: "microsecond"}
MEANINGS = ("number", "boolean", "fraction", "date", "time", "duration", "label", "day or month", "nested", "empty")


class Unit(NamedTuple):
    """How an amount is written around its digits."""

    prefix: str = ""
    suffix: str = ""
    group: str = ""  # between thousands

    @property
    def name(self) -> str:
        """The same for every way to write it, the plural too."""
        name = (self.prefix + self.suffix).strip()
        return name.casefold().removesuffix("s") if len(name) > 2 else name.casefold()


class Form(NamedTuple):
    """Dates are seconds since 1970, in UTC if they have a zone. Times of day and durations are seconds too.

    A "fraction" is a number that a sheet shows as a percentage. A column of "day or month" has dates whose order
    is in doubt, and one of "nested" has lists or the like.
    """

    meaning: str = "number"  # one of MEANINGS
    dtype: str | None = None  # a frame's type by its pandas name, or "text", "date" or "decimal" for such objects
    step: float | None = None  # every value is a multiple of it
    zone: str | None = None
    unit: Unit = Unit()
    day_first: bool | None = None  # of dates such as 01/02/2024
    categories: tuple[Any, ...] | None = None  # what labels stand for, where that is neither text nor a number
    is_ordered: bool = False
    marks: tuple[str, ...] = ()  # the texts that were taken for missing cells, in lower case
    key: Any = None  # the column's name, if that is not text

    @property
    def is_temporal(self) -> bool:
        return self.meaning in ("date", "time", "duration")

    @property
    def in_words(self) -> str | None:
        """What the numbers stand for, unless they are just numbers or labels."""
        if self.is_temporal:
            what = {"date": "dates", "time": "times of day", "duration": "durations"}[self.meaning]
            return f"{what}, to the {STEP_NAMES[self.step or 1e-6]}" + (f", in {self.zone}" if self.zone else "")
        if self.unit.name:
            return f"amounts in {(self.unit.prefix + self.unit.suffix).strip()}"
        return {"boolean": "False, True", "fraction": "fractions", "empty": "empty in training"}.get(self.meaning)
