"""The variables of a circuit, as arrays."""

from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike

from jspn.data.variables import Variable
from jspn.errors import DataError


class Schema:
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

    def storage(self, real: DTypeLike) -> np.dtype:
        """The smallest type that holds every cell; ``real`` is the float type in use."""
        largest = self.size.max()
        return np.dtype(np.int8 if largest < 2**7 else np.int16 if largest < 2**15 else real)
