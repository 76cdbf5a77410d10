"""Numbers and amounts as text, and the digits that only look like numbers."""

import math
import re
from typing import NamedTuple

from jspn.variables.forms import Unit

FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋％", "0123456789.,-+%")
SPACES = " \u00a0\u202f"
EXACT_DIGITS = 15  # of a float, and of a spreadsheet


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}{SPACES}'’]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}|\d+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A
    )


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
PLAIN = re.compile(r"-?\d+(?:\.\d+)?", re.A)
CODE = re.compile(r"0\d+|\d\d+[eE]\d+|\d[eE]\d{3,}", re.A)  # 01234 and 12E3

CURRENCY = "(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪₫₦₱฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\\.?|Rs\\.?)"
# After a space any word is a unit. Without one only these are, since 12A and 4G are labels.
CLOSE_UNITS = (
    "[%‰]|°[CF]?|[kmµ]?g|[kcm]?m[²³23]?|m[lL]|l|lbs?|oz|ft|in|mi|mph|km/h|k?Wh?|[kMG]?Hz|[kKMGT]B|m?s|min|h|px"
)
AMOUNT = re.compile(
    rf"(?P<bracket>\()?(?P<sign>[-+−])?(?P<prefix>{CURRENCY}[{SPACES}]?)?"
    rf"(?P<digits>[-+−]?[\d.,][\d.,'’{SPACES}]*?)"
    rf"(?P<suffix>[{SPACES}]?(?:{CURRENCY}|{CLOSE_UNITS})|[{SPACES}][^\W\d_]{{1,12}}[²³]?(?:/[^\W\d_]{{1,4}}[²³]?)?)?"
    r"(?(bracket)\))"
)


class Amount(NamedTuple):
    value: float
    unit: Unit
    digits: str


def parse_number(text: str, decimal: str = ".") -> float | None:
    if decimal == "." and PLAIN.fullmatch(text):
        return float(text)
    text = text.translate(FULL_WIDTH)
    if not NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\w+\-{decimal}]", "", text.replace("−", "-")).replace(",", "."))


def parse_amount(text: str, decimal: str = ".") -> Amount | None:
    """A number with a currency or a unit. An accountant's brackets make it negative."""
    match = AMOUNT.fullmatch(text.translate(FULL_WIDTH)) if len(text) < 64 else None
    if not match or not (match["prefix"] or match["suffix"]) or is_code(match["digits"]):
        return None
    value = parse_number(match["digits"], decimal)
    if value is None or (match["bracket"] and not re.search(CURRENCY, text)):
        return None
    group = re.search(rf"[^\d+\-−{decimal}]", match["digits"])
    unit = Unit(match["prefix"] or "", match["suffix"] or "", group[0] if group else "")
    is_negative = match["bracket"] or match["sign"] in ("-", "−")
    return Amount(-value if is_negative else value, unit, match["digits"])


def is_code(text: str) -> bool:
    """Whether reading these digits as a number would lose some of them."""
    if len(text) > EXACT_DIGITS and text.isascii() and text.isdigit() and text.rstrip("0")[EXACT_DIGITS:]:
        return True
    return CODE.fullmatch(text) is not None


def spell_number(value: float, decimal: str = ".") -> str:
    return str(value).removesuffix(".0").replace(".", decimal)


def spell_amount(value: float, unit: Unit, step: float | None, decimal: str = ".") -> str:
    places = round(-math.log10(step or 1))
    group = {".": ",", ",": "."}[decimal] if unit.group == decimal else unit.group
    digits = f"{abs(value):,.{places}f}".translate({ord(","): group, ord("."): decimal})
    return f"{'-' * (round(value, places) < 0)}{unit.prefix}{digits}{unit.suffix}"
