"""The variables of a circuit, as arrays."""

from collections.abc import Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jspn.arrays import AnyArray, array_module
from jspn.errors import DataError
from jspn.variables.variable import Variable


class Position(int):
    """A variable's position, which is never taken for its name. jspn marks the positions that it passes to itself."""


class Schema:
    """The domains of a circuit's variables, as arrays.

    They describe the numbers that leaves see: the values less an offset, or the codes of a `Codebook`.
    """

    def __init__(self, variables: Sequence[Variable], bounds: np.ndarray | None = None) -> None:
        """``bounds`` has the number of values of each count that only a circuit's leaves make finite, and else 0."""
        self.variables = tuple(variables)
        codebooks = [variable.codec.codebook for variable in variables]
        self.codebooks = {index: codebook for index, codebook in enumerate(codebooks) if codebook is not None}
        self.has_codebook = np.array([codebook is not None for codebook in codebooks])
        coded = [variable.coded for variable in variables]
        self.is_discrete = np.array([variable.kind != "real" for variable in coded])
        self.size = np.array([np.inf if variable.size is None else variable.size for variable in coded], float)
        self.offset = np.array([variable.codec.offset for variable in coded])
        # The values 0, 1, … that marginals and soft evidence list. A variable with a codebook may take others too.
        self.num_values = np.array([variable.size or 0 for variable in variables]) + (0 if bounds is None else bounds)
        self.largest_domain = max(int(self.num_values.max()), 1)
        self.has_offsets = bool(self.offset.any())
        self._most_codes = float(self.size.max())
        self.fits_float32 = self._most_codes < 2**24 and not self.codebooks  # whether it holds every value exactly

    def __len__(self) -> int:
        return len(self.variables)

    def positions(self, chosen: Sequence[int | str] | int | str) -> list[int]:
        """The positions of variables that are given by name or by position. A number is a name if a variable has it."""
        keys = [chosen] if isinstance(chosen, str | int | np.integer) else list(chosen)
        if not keys:
            raise DataError("no variable was chosen")
        return [Position(self._position(key)) for key in keys]

    def _position(self, key: object) -> int:
        if isinstance(key, Position):
            return key
        number = int(key) if isinstance(key, int | np.integer) and not isinstance(key, bool) else None
        name = key if number is None else str(number)
        if isinstance(name, str) and name in self._position_of_name:
            return self._position_of_name[name]
        if number is None or not -len(self) <= number < len(self):
            raise DataError(f"there is no variable {key!r} among the circuit's {len(self)}{self._in_place_of(key)}")
        if number >= 0 and self._name_like_a_position is not None:
            raise DataError(
                f"there is no variable {number}. This circuit has variables that are named by numbers, such as "
                f"{self._name_like_a_position}, so a number is a name and not a position"
            )
        return number % len(self)

    @cached_property
    def _position_of_name(self) -> dict[str, int]:
        return {each.name: index for index, each in enumerate(self.variables) if each.name is not None}

    @cached_property
    def _name_like_a_position(self) -> int | None:
        """A number that is the name of one variable and the position of another, if there is any."""
        return next((at for at in range(len(self)) if self._position_of_name.get(str(at), at) != at), None)

    def _in_place_of(self, key: object) -> str:
        names = [each.name for each in self.variables if key is not None and each.codec.replaced_column == key]
        return f", since the difference {names[0]!r} has taken that column's place" if names else ""

    def mask(self, chosen: Sequence[int | str] | int | str) -> np.ndarray:
        return np.isin(np.arange(len(self)), self.positions(chosen))

    def encoded(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Rows with codes for the finite values of variables with codebooks, and log p(value | code) for every cell."""
        xp = array_module(x)
        dtype = float if xp is np else x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jnp.result_type(float)
        cells, factors = list(x.T.astype(dtype)), list(xp.zeros_like(x.T, dtype))
        for index, codebook in self.codebooks.items():
            is_infinite = xp.isinf(cells[index])
            located = codebook.locate(xp.where(is_infinite, np.nan, x[:, index]))
            cells[index] = xp.where(is_infinite, cells[index], located[0].astype(dtype))
            factors[index] = located[1].astype(dtype)
        return xp.stack(cells, axis=1), xp.stack(factors, axis=1)

    @cached_property
    def centre(self) -> np.ndarray:
        """What means are computed relative to, so that float32 keeps their digits."""
        centre = self.offset.copy()
        centre[self.has_codebook] = [np.median(codebook.moments[0]) for codebook in self.codebooks.values()]
        return centre

    def storage(self, real: DTypeLike) -> np.dtype:
        """The smallest type that holds every cell; ``real`` is the float type in use."""
        return np.dtype(np.int8 if self._most_codes < 2**7 else np.int16 if self._most_codes < 2**15 else real)

    @cached_property
    def unsigned_size(self) -> np.ndarray:
        """The sizes in the unsigned twin of an integer `storage`. Viewed so, a negative cell is too large as well."""
        return self.size.astype(f"u{self.storage(float).itemsize}")

    def row_bytes(self, is_soft: bool) -> int:
        """About what a row of `Evidence` takes."""
        floats = bool(self.codebooks) + is_soft * (1 + self.largest_domain)
        return len(self) * (self.storage(np.float32).itemsize + 4 * floats)
