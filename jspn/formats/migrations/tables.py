"""What a table holds that commit 6ab4420 read from a workbook."""

import datetime as dt
from typing import NamedTuple


class Page(NamedTuple):
    """The table's sheet, without the fields that only the command line needs to write it again."""

    member: str
    epoch: dt.datetime
    locked: frozenset[tuple[int, int]]
