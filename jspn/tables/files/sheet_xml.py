"""Finds cells in the XML of a sheet. A library would load the whole workbook, and drop the parts it does not know."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jspn.tables.files.libraries import optional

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
    corners = ((attribute(match, "ref") or "A1").split(":") for match in MERGED.finditer(xml))
    return [(place_of(each[0]), place_of(each[-1])) for each in corners]


def place_of(reference: str) -> Place:
    line, column = optional("openpyxl.utils").coordinate_to_tuple(reference)
    return line, column - 1


def reference(line: int, position: int) -> str:
    return f"{optional('openpyxl.utils').get_column_letter(position + 1)}{line}"


def rewritten(workbook: bytes, change: Callable[[str, bytes], bytes]) -> bytes:
    """The archive with each member put through ``change``, by its name and content."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for member in old.infolist():
            content = change(member.filename, old.read(member))
            new.writestr(member, content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()
