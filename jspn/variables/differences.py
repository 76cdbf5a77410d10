"""Between a table's columns and a model's variables, where differences have taken the place of some columns."""

import warnings
from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from jspn.errors import DataError, advised
from jspn.variables.difference import Difference
from jspn.variables.relations import Function, Order
from jspn.variables.variable import Variable, column_name, names_of


class Differences(NamedTuple):
    columns: tuple[Variable, ...]  # as tables have them, one for each variable
    at: dict[int, Difference]  # by position; each comes after those whose columns it reads

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> "Differences":
        """A difference whose operand is gone, as after `marginalize`, is a column like any other."""
        found = {index: each.difference for index, each in enumerate(variables) if each.difference}
        while found:
            position = {found[at].replaced if at in found else name: at for at, name in enumerate(names_of(variables))}
            whole = {index: each for index, each in found.items() if position.keys() >= {*each.operands}}
            if len(whole) == len(found):
                reads = {index: [position[name] for name in each.operands] for index, each in found.items()}
                at = {index: found[index] for index in TopologicalSorter(reads).static_order() if index in found}
                return cls(tuple(at[index].column if index in at else own for index, own in enumerate(variables)), at)
            found = whole
        return cls(tuple(variables), {})

    def positions(self, names: Sequence[str]) -> list[int]:
        return list(map(names_of(self.columns).index, names))

    @property
    def related(self) -> list[int]:
        """The positions of the replaced columns and of their operands."""
        return sorted({*self.at, *self.positions([name for each in self.at.values() for name in each.operands])})

    def cells(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """A view of each column of (…, columns)."""
        return {name: x[..., index] for index, name in enumerate(names_of(self.columns))}

    def cells_of_variables(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each column, from (…, variables). Unlike `columns_of`, it writes to no array, so it can be traced."""
        cells = self.cells(values)
        for index, each in self.at.items():
            cells[each.replaced] = each.solved(each.replaced, values[..., index], cells)
        return cells

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Rows with each cell filled in that is the only missing term of an exact sum."""
        exact = [each for each in self.at.values() if each.balances[0].is_exact]
        if not exact:
            return x
        x, num_missing = np.array(x, float), np.inf
        cells = self.cells(x)
        while 0 < np.isnan(x).sum() < num_missing:
            num_missing = np.isnan(x).sum()
            for each in exact:
                for name in each.balances[0].signs:
                    np.copyto(cells[name], each.solved(name, 0.0, cells), where=np.isnan(cells[name]))
        return x

    def variables_of(self, x: np.ndarray) -> np.ndarray:
        """A difference is missing if any of its terms is."""
        if not self.at:
            return x
        values, cells = np.array(x, float), self.cells(np.asarray(x, float))
        for index, each in self.at.items():
            values[..., index] = each.of(cells)
        return values

    def columns_of(self, values: np.ndarray, known: np.ndarray | float = np.nan) -> np.ndarray:
        """The rows that these values of the variables stand for. Cells that are ``known`` stay as they are."""
        if not self.at:
            return values
        known = np.broadcast_to(known, np.shape(values))
        x = np.where(np.isnan(known), np.asarray(values, float), known)
        cells = self.cells(x)
        for index, each in self.at.items():
            np.copyto(
                x[..., index], each.solved(each.replaced, x[..., index], cells), where=np.isnan(known[..., index])
            )
        return x

    def stranded(self, x: np.ndarray) -> np.ndarray:
        """Whether each cell is known while its difference is not. No evidence on the variables says what it does."""
        return ~np.isnan(x) & np.isnan(self.variables_of(x))

    def evidence(self, x: np.ndarray, may_leave_out: bool = False) -> np.ndarray:
        """The variables of some rows. A stranded cell is an error, or is left out with a warning."""
        if not self.at:
            return x
        x = self.completed(x)
        if (stranded := self.stranded(x)).any():
            row, index = np.argwhere(stranded)[0].tolist()
            operand = next(name for name in self.at[index].operands if np.isnan(self.cells(x)[name][row]))
            error = DataError.at(
                row,
                column_name(index, self.columns[index].name),
                f"the model has {self.at[index].name} in its place, which is unknown without {operand!r}",
            )
            if not may_leave_out:
                raise advised(error, "; impute the rows first, or leave the cell out with {unknown_missing}")
            warnings.warn(f"{error}; {stranded.sum():,} such cells are treated as missing", stacklevel=4)
        return self.variables_of(x)


def functions_of(variables: Sequence[Variable]) -> list[Function]:
    """The functions that are built into a model, except those whose determinant is gone."""
    names = names_of(variables)
    functions = (
        Function(name, each.determinant) for name, each in zip(names, variables, strict=True) if each.determinant
    )
    return [each for each in functions if each.determinant in names]


def orders_of(variables: Sequence[Variable]) -> list[Order]:
    """The loose orders of a model, except those of which a column is gone."""
    orders = [order for variable in variables for order in variable.orders]
    names = set(names_of(Differences.of(variables).columns)) if orders else set()
    return [order for order in orders if names >= order.balance.signs.keys()]


def relations_of(variables: Sequence[Variable]) -> tuple[str, ...]:
    """An order that only keeps a computed column from turning negative belongs to its sum, and is not listed."""
    balances = [balance for each in Differences.of(variables).at.values() for balance in each.balances]
    orders = [order.balance for order in orders_of(variables) if order.balance.lesser]
    return tuple(map(str, [*functions_of(variables), *balances, *orders]))
