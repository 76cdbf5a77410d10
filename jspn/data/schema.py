"""Checks rows against variables, and stores them compactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jspn.data.columns import as_numbers
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError

MISSING_CODE = -1


class Schema:
    """The variables of a circuit, as arrays."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.is_discrete = np.array([v.kind != "real" for v in variables])
        self.size = np.array([np.inf if v.size is None else v.size for v in variables], float)
        self.offset = np.array([v.offset for v in variables])

    def __len__(self) -> int:
        return len(self.variables)

    def positions(self, chosen: Sequence[int | str] | int | str) -> list[int]:
        """The positions of variables that are given by position or by name."""
        names = [variable.name for variable in self.variables]
        positions = []
        for key in [chosen] if isinstance(chosen, str | int | np.integer) else chosen:
            if isinstance(key, str) and key in names:
                positions.append(names.index(key))
            elif isinstance(key, int | np.integer) and not isinstance(key, bool) and -len(self) <= key < len(self):
                positions.append(int(key) % len(self))
            else:
                raise DataError(f"there is no variable {key!r} among the circuit's {len(self)}")
        if not positions:
            raise DataError("no variable was chosen")
        return positions

    def mask(self, chosen: Sequence[int | str] | int | str) -> np.ndarray:
        return np.isin(np.arange(len(self)), self.positions(chosen))

    def matrix(self, x: Any) -> tuple[Any, bool]:
        """``x`` as (rows, variables), and whether it was a single row. Reads no cell of an array."""
        x = as_numbers(x, self.variables)
        if x.ndim not in (1, 2):
            raise DataError(f"rows must have the shape (rows, variables), not {x.shape}")
        if x.size == 0:
            raise DataError(f"the table is empty: its shape is {x.shape}")
        if x.shape[-1] != len(self):
            raise DataError(f"the rows have {x.shape[-1]} columns, but the circuit has {len(self)} variables")
        return (x[None], True) if x.ndim == 1 else (x, False)

    def storage(self, real: Any) -> np.dtype:
        """The smallest type that holds every cell; ``real`` is the float type in use."""
        largest = self.size.max()
        return np.dtype(np.int8 if largest < 2**7 else np.int16 if largest < 2**15 else real)

    def encode(self, x: np.ndarray, real: Any, weight: np.ndarray | None = None, first_row: int = 0) -> np.ndarray:
        """Checked cells less their offsets. In an integer type, `MISSING_CODE` stands for NaN.

        Rows of weight 0 are padding, and may hold anything.
        """
        if weight is not None and not weight.all():
            x = np.where(weight[:, None] != 0, x, np.zeros((), x.dtype))
        storage = self.storage(real)
        with np.errstate(invalid="ignore", over="ignore"):
            cells = (x - self.offset if self.offset.any() else x).astype(storage)
        if storage.kind == "i":
            valid = (cells == x) & (cells >= 0) & (cells < self.size.astype(storage))
        else:
            whole = (x >= 0) & (x < self.size) & (x == np.floor(x) if x.dtype.kind == "f" else True)
            valid = np.isfinite(cells) & (whole | ~self.is_discrete)
        if valid.all():
            return cells
        missing = np.isnan(x)
        if not (valid | missing).all():
            row, column = np.argwhere(~(valid | missing))[0]
            variable, value = self.variables[column], x[row, column]
            cause = f"is outside the domain, which is {variable.domain}"
            if np.isfinite(value) and not np.isfinite(cells[row, column]):
                cause = f"is too large for {storage}"
            raise DataError.at(first_row + row, column_name(column, variable.name), f"{value:.12g} {cause}")
        cells[missing] = MISSING_CODE if storage.kind == "i" else np.nan
        return cells


def check_weight_shape(weight: Any, num_rows: int) -> None:
    if weight.shape != (num_rows,):
        raise DataError(f"there are {num_rows} rows, but the row weights have the shape {weight.shape}")


def check_weights(weight: np.ndarray, first_row: int = 0) -> None:
    bad = ~(np.isfinite(weight) & (weight >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise DataError.at(first_row + row, None, f"its weight {weight[row]} is not a finite number ≥ 0")
