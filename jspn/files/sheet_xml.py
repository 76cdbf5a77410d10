"""Finds cells in the XML of a sheet. A library would load the whole workbook, and drop the parts it does not know."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jspn.files.libraries import optional

Place = tuple[int, int]  # the line, from 1, and the position in it, from 0


def _element(name: bytes) -> re.Pattern[bytes]:
    """Neither rows nor cells nest, and a < in text is always escaped."""
    tag = rb"(?P<prefix>(?:\w+:)?)" + name
    return re.compile(rb"<%s(?P<attributes>\s[^>]*?)?(?:/>|>(?P<content>.*?)</(?P=prefix)%s>)" % (tag, name), re.S)


ROW, CELL, FORMULA, VALUE, MERGED = map(_element, (b"row", b"c", b"f", b"v", b"mergeCell"))


class Row(NamedTuple):
    line: int
    match: re.Match[bytes]

    def cells(self) -> dict[int, re.Match[bytes]]:
        """By position. A cell may leave out its place if it follows the one before."""
        cells, position = {}, -1
        for cell in CELL.finditer(self.match["content"] or b""):
            position = place_of(given)[1] if (given := attribute(cell, "r")) else position + 1
            cells[position] = cell
        return cells


def rows_in(xml: bytes) -> Iterator[Row]:
    line = 0
    for match in ROW.finditer(xml):
        line = int(attribute(match, "r") or line + 1)
        yield Row(line, match)


def attribute(element: re.Match[bytes], name: str) -> str | None:
    found = re.search(rf"""\s{name}\s*=\s*["']([^"']*)""", (element["attributes"] or b"").decode())
    return found[1] if found else None


def formulas_in(xml: bytes) -> dict[Place, bool]:
    """For each formula, whether its result was saved."""
    found = {}
    for row in rows_in(xml) if FORMULA.search(xml) else ():
        for position, cell in row.cells().items():
            if FORMULA.search(cell["content"] or b""):
                value = VALUE.search(cell["content"])
                found[row.line, position] = bool(value and value["content"]) or attribute(cell, "t") == "str"
    return found


def merged_ranges(xml: bytes) -> list[tuple[Place, Place]]:
    return list(map(_corners, MERGED.finditer(xml)))


def formula_ranges(xml: bytes) -> list[tuple[Place, Place]]:
    """Of array formulas, spilled ones and data tables. Only the first cell of each has the formula."""
    return [
        _corners(each)
        for each in FORMULA.finditer(xml)
        if attribute(each, "t") in ("array", "dataTable") and attribute(each, "ref")
    ]


def _corners(element: re.Match[bytes]) -> tuple[Place, Place]:
    corners = (attribute(element, "ref") or "A1").replace("$", "").split(":")
    return place_of(corners[0]), place_of(corners[-1])


def place_of(reference: str) -> Place:
    line, column = optional("openpyxl.utils").coordinate_to_tuple(reference)
    return line, column - 1


def reference(line: int, position: int) -> str:
    return f"{optional('openpyxl.utils').get_column_letter(position + 1)}{line}"


def unescaped(text: str) -> str:
    """In a workbook's text, _xHHHH_ is a unit of UTF-16."""
    if "_x" not in text:
        return text
    units = re.sub("_x([0-9A-Fa-f]{4})_", lambda match: chr(int(match[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def escaped(text: str) -> str:
    """So that `unescaped`, and a spreadsheet, give it back."""
    return re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
