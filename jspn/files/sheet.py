"""Cells on their way into a file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jspn.files.source import Dialect


class Verbatim(str):
    """A cell as it stood in a text file, which goes back into one unchanged."""


class Sheet(NamedTuple):
    names: Sequence[Any] | None
    columns: list[list[Any]]  # Python values, and None for missing cells
    dialect: Dialect = Dialect()

    @property
    def rows(self) -> list[Sequence[Any]]:
        """With the header first, if there is one."""
        return [*([] if self.names is None else [self.names]), *zip(*self.columns, strict=True)]
