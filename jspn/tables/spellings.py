"""Decides when two spellings are one label: `LEEDS` among `Leeds` is, and `aa` beside `AA` and `Aa` is not.

To keep two spellings of one label apart only adds a label, whereas to merge two labels loses data. So spellings
are merged only where the evidence is clear.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from jspn.tables.cells import loosely, unguarded
from jspn.tables.numbers import is_code

SYMBOL_LETTERS = 2  # alleles, units and elements have up to so many letters, and their case often has a meaning
SHORT_WORDS = {"no", "ok", "on", "up"}  # answers that are as short as symbols
GENOTYPE = re.compile(r"(?:([a-z])\1+(?!\1))+", re.IGNORECASE)  # each letter is repeated, as in Aa and RrYy
# The most that a stray spelling weighs beside the usual one. A symbol needs more evidence than a word, because a
# recessive allele or an unusual unit may well be rare.
STRAY_WORD_SHARE, STRAY_SYMBOL_SHARE = 0.1, 0.02


def as_it_looks(label: Any) -> Any:
    """The label without what a reader cannot see: the kind and number of its spaces, and how accents are encoded."""
    return unguarded(" ".join(unicodedata.normalize("NFC", label).split())) if isinstance(label, str) else label


def is_symbol(label: Any) -> bool:
    """Whether a label is text with too few letters to be a word, such as ``Aa``, ``mW`` or ``1.10``."""
    return isinstance(label, str) and len(_letters(label)) <= SYMBOL_LETTERS and label.lower() not in SHORT_WORDS


def has_meaningful_case(label: Any) -> bool:
    """Whether a label shows by itself that its case matters: a genotype such as ``AaBb``, or a unit such as ``mW``."""
    letters = _letters(label) if isinstance(label, str) else ""
    is_prefixed_unit = len(letters) == SYMBOL_LETTERS and letters[0].islower() and letters[1].isupper()
    return is_prefixed_unit or GENOTYPE.fullmatch(letters) is not None


def _letters(label: str) -> str:
    return "".join(filter(str.isalpha, label))


def has_case_sensitive_symbols(labels: Iterable[Any]) -> bool:
    """Whether two of the labels are symbols that differ only in letter case."""
    symbols = {as_it_looks(label) for label in labels if is_symbol(label)}
    return len({symbol.casefold() for symbol in symbols}) < len(symbols)


def usual_spellings(labels: Sequence[str], weights: Sequence[float], row_weight: float) -> dict[str, str]:
    """Maps each label of a column to the spelling that stands for it, which may be its own.

    Args:
        labels: The different texts of the column.
        weights: The total weight of the rows that have each.
        row_weight: What a single row weighs.
    """
    by_look: dict[str, str] = {}
    totals: dict[str, float] = defaultdict(float)
    for label, weight in sorted(zip(labels, weights, strict=True), key=lambda pair: -pair[1]):
        totals[by_look.setdefault(as_it_looks(label), label)] += weight

    groups = defaultdict(list)  # each has the spellings of what may be one label, the most common first
    for label in sorted(totals, key=lambda label: -totals[label]):
        groups[label.upper() if is_code(label) else loosely(label)].append(label)

    usual = {label: label for label in totals}
    for first, *others in groups.values():
        if any(map(has_meaningful_case, [first, *others])):
            continue
        if _are_strays(first, totals[first], [totals[other] for other in others], row_weight):
            usual.update(dict.fromkeys(others, first))

    # A column whose symbols all differ in case alone, or in which some common ones do, has no stray symbols.
    if len(groups) == 1 or has_case_sensitive_symbols(usual.values()):
        usual.update({label: label for label in usual if is_symbol(label)})
    return {label: usual[by_look[as_it_looks(label)]] for label in labels}


def _are_strays(usual: str, usual_weight: float, weights: Sequence[float], row_weight: float) -> bool:
    """Whether all other spellings of a label, which have these weights, are rare enough to be slips."""
    if is_symbol(usual):
        return sum(weights) <= STRAY_SYMBOL_SHARE * usual_weight
    most = max(row_weight, STRAY_WORD_SHARE * usual_weight)
    return all(weight <= most and weight < usual_weight for weight in weights)
