"""A column in which only some cells are numbers or dates: which those are, and which are odd."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jspn.tables.cells import Column, is_blank
from jspn.tables.column import Distinct
from jspn.tables.readings import read_cells, sort_of
from jspn.variables.forms import Form


class Mixed(NamedTuple):
    """The distinct cells of a column of mixed sorts, with the sort of each that is not a missing cell."""

    column: Column
    distinct: Distinct
    sorts: dict[int, Form | None]
    is_number: bool

    @classmethod
    def of(cls, column: Column, is_number: bool = False) -> "Mixed":
        distinct = Distinct.of(column)
        sorts = {
            index: sort_of(cell, column.decimal, is_number)
            for index, cell in enumerate(distinct.cells)
            if not is_blank(cell) and not column.is_mark(cell)
        }
        return cls(column, distinct, sorts, is_number)

    def usual(self) -> Form:
        """The sort of most rows, labels aside. Bare numbers go with any unit."""
        rows: Counter[Form] = Counter()
        counts = self.distinct.counts()
        for index, sort in self.sorts.items():
            if sort is not None:
                rows[sort] += counts[index]
        first = max(rows, key=rows.__getitem__, default=Form())
        return first if first != Form() else next((sort for sort, _ in rows.most_common() if sort.unit.name), first)

    def like_the_usual(self) -> Callable[[Form], bool]:
        usual = self.usual()
        return lambda sort: sort == usual or (sort == Form() and usual.meaning == "number")

    def keeping(self, fits: Callable[[Form], bool], day_first: bool | None = None) -> tuple[Column, np.ndarray]:
        """The column of the cells that fit, and the rows of the others. ``day_first`` settles a doubt."""
        column = self.column
        kept = [index for index, sort in self.sorts.items() if sort is not None and fits(sort)]
        cells = [self.distinct.cells[index] for index in kept]
        reading = read_cells(cells, column.decimal, column.day_first, self.is_number)
        if reading and reading.form.meaning == "day or month" and day_first is not None:
            reading = read_cells(cells, column.decimal, day_first, self.is_number)
        if reading is None:  # each fits alone, but they have several units, or orders of day and month
            order = max((True, False), key=lambda order: sum(bool(read_cells([cell], ".", order)) for cell in cells))
            order, is_usual = order if column.day_first is None else column.day_first, self.like_the_usual()
            kept = [index for index in kept if is_usual(self.sorts[index] or Form())]
            kept = [index for index in kept if read_cells([self.distinct.cells[index]], column.decimal, order, True)]
            reading = read_cells([self.distinct.cells[index] for index in kept], column.decimal, order, True)
        assert reading is not None
        form = reading.form._replace(marks=column.form.marks, dtype=reading.form.dtype or column.form.dtype)
        values = self.distinct.spread(kept, reading.values)
        odd = np.isin(self.distinct.codes, list(self.sorts.keys() - set(kept)))
        return column._replace(values=values, labels=None, is_categorical=False, form=form), odd
