"""Reads a relation as users write it, and as `Circuit.relations` gives it."""

import re
from collections.abc import Sequence

from jspn.errors import DataError
from jspn.tables.matching import Finder, some
from jspn.variables.relations import Balance, Function

FORMS = "'region = f(town)', 'start <= end', 'total = net + tax' or 'total >= net + tax - discount'"
QUOTED = r"`(?:[^`]|``)*`"
OPERATOR = re.compile(rf"{QUOTED}|(<=|>=|==?|[≤≥<>+]|(?<!\S)-(?!\S))")
COMPARISONS = {"<=": -1, "≤": -1, ">=": 1, "≥": 1, "=": 0, "==": 0}


def parsed(text: object, names: Sequence[str]) -> Function | Balance:
    """A minus has spaces around it, since names have hyphens. Other odd names go between backticks."""
    if not isinstance(text, str):
        raise DataError(f"a relation is a text, such as {FORMS}, and not {text!r}")
    marks = [match for match in OPERATOR.finditer(text) if match[1]]
    operators = [match[1] for match in marks]
    ends = [0, *(end for match in marks for end in match.span()), len(text)]
    terms = [text[start:end].strip() for start, end in zip(ends[::2], ends[1::2], strict=True)]
    comparisons = [each for each in operators if each not in "+-"]
    if len(comparisons) != 1 or comparisons[0] not in COMPARISONS or not all(terms):
        raise DataError(f"cannot read the relation {text!r}; write it as {FORMS}")

    direction, find = COMPARISONS[comparisons[0]], Finder(names)
    function = len(terms) == 2 and not direction and not find(terms[1]) and re.fullmatch(r"f\((.+)\)", terms[1], re.S)
    if function and _is_made_of_columns(function[1], ",", find):
        raise DataError(
            f"the relation {text!r} is a function of several columns, and only a function of one can be built in; "
            "leave it out, or join those columns into one"
        )
    if any(_is_made_of_columns(term, "*/×÷·", find) for term in terms):
        raise DataError(f"the relation {text!r} has a product or a ratio, and only sums and orders can be built in")
    columns = [_column(term, find, text) for term in ([terms[0], function[1].strip()] if function else terms)]
    if len(set(columns)) < len(columns):
        raise DataError(f"the relation {text!r} has a column twice")
    if function:
        return Function(*columns)
    side, signs = direction or 1, []
    for operator in ["+", *operators]:
        side = -side if operator in COMPARISONS else side
        signs.append(-side if operator == "-" else side)
    greater, lesser = (tuple(name for name, sign in zip(columns, signs, strict=True) if sign == own) for own in (1, -1))
    return Balance(greater, lesser, is_exact=not direction)


def _is_made_of_columns(term: str, separators: str, find: Finder) -> bool:
    """Whether a term that is no column's name has several parts between these separators, and one is a column."""
    parts = re.findall(rf"(?:{QUOTED}|[^{separators}])+", term)
    return not find(term.strip()) and len(parts) > 1 and any(find(_unquoted(part.strip())) for part in parts)


def _unquoted(term: str) -> str:
    return term[1:-1].replace("``", "`") if re.fullmatch(QUOTED, term) else term


def _column(term: str, find: Finder, text: str) -> str:
    name = _unquoted(term)
    if len(found := find(name)) != 1:
        raise DataError(f"the relation {text!r} names {name!r}, but the model's columns are {some(find.keys)}")
    return str(find.keys[found[0]])
