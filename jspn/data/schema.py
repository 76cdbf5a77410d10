"""The variables of a circuit, as arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jspn.data.variables import Variable
from jspn.errors import DataError


class Schema:
    """Its arrays describe the values that leaves see, which for an adaptive column are the numbers of its bins."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.bins = {index: variable.bins for index, variable in enumerate(variables) if variable.bins is not None}
        self.is_adaptive = np.array([variable.bins is not None for variable in variables])
        coded = [variable.coded for variable in variables]
        self.is_discrete = np.array([variable.kind != "real" for variable in coded])
        self.size = np.array([np.inf if variable.size is None else variable.size for variable in coded], float)
        self.offset = np.array([variable.offset for variable in coded])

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

    def binned(self, x: Any) -> tuple[Any, Any]:
        """Rows with bins for the finite values of adaptive columns, and log p(value | bin) for every cell."""
        xp: Any = jnp if isinstance(x, jax.core.Tracer) else np
        dtype = float if xp is np else x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jnp.result_type(float)
        cells, factors = list(x.T.astype(dtype)), list(xp.zeros_like(x.T, dtype))
        for index, bins in self.bins.items():
            is_infinite = xp.isinf(cells[index])
            located = bins.locate(xp.where(is_infinite, np.nan, x[:, index]))
            cells[index] = xp.where(is_infinite, cells[index], located[0].astype(dtype))
            factors[index] = located[1].astype(dtype)
        return xp.stack(cells, axis=1), xp.stack(factors, axis=1)

    @property
    def width(self) -> int:
        """The columns of a `Chunk`."""
        return len(self) * (2 if self.bins else 1)

    def storage(self, real: DTypeLike) -> np.dtype:
        """The smallest type that holds every cell; ``real`` is the float type in use."""
        largest = np.inf if self.bins else self.size.max()
        return np.dtype(np.int8 if largest < 2**7 else np.int16 if largest < 2**15 else real)
