"""All that is known of some rows, in the form that compiled code takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jspn.arrays import AnyArray

# Among cells of an integer type, these stand for NaN and for ∞. The latter marks a cell outside its domain.
MISSING_CODE, OUTSIDE_CODE = -1, -2
ROW_FIELDS = ("cells", "weight", "log_factors", "log_potentials", "is_soft", "uncounted", "number", "seeds")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evidence:
    """`as_evidence` makes it from whatever a user passes. A field is ``None`` if it has nothing to say.

    A cell is *observed* if it has a number, *soft* if log-potentials weigh its values, and otherwise *missing*.
    """

    cells: AnyArray  # (rows, variables): the numbers that leaves see, as in `Schema`
    weight: AnyArray  # (rows,)
    # (rows, variables): what a cell adds to log f whichever leaf reads it, such as log p(value | code).
    log_factors: AnyArray | None = None
    log_potentials: AnyArray | None = None  # (rows, variables, values): of soft cells, with their largest at 0
    is_soft: AnyArray | None = None  # (rows, variables)
    # (rows, variables): tables count nothing for these cells. A sum with no others is neither counted nor maximised.
    uncounted: AnyArray | None = None
    number: AnyArray | None = None  # (rows,): of each row among all that are drawn with one key
    seeds: AnyArray | None = None  # (rows, 2): the random bits that the key gives each
    leaf_potentials: AnyArray | None = None  # (leaves,): added to a leaf's log-value wherever its cell is missing
    num_filled: AnyArray | None = None  # (shards,): the rows after so many are padding, and are skipped

    @property
    def num_rows(self) -> int:
        return self.cells.shape[0]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in jax.tree.leaves(self))

    def map_rows(self, function: Callable[..., AnyArray], *others: "Evidence") -> "Evidence":
        """Applies a function to each array that has the rows on its first axis, and to those of ``others``."""
        fields = [name for name in ROW_FIELDS if getattr(self, name) is not None]
        return replace(self, **{name: function(*(getattr(each, name) for each in (self, *others))) for name in fields})

    def rows(self, chosen: slice | np.ndarray) -> "Evidence":
        return self.map_rows(lambda array: array[chosen])

    def as_floats(self, dtype: DTypeLike) -> Array:
        """The cells, with NaN for those that are not observed, and ∞ for those outside their domains."""
        cells = jnp.asarray(self.cells, dtype)
        if jnp.issubdtype(self.cells.dtype, jnp.floating):
            return cells
        return jnp.where(cells == MISSING_CODE, jnp.nan, jnp.where(cells == OUTSIDE_CODE, jnp.inf, cells))

    @property
    def is_missing(self) -> AnyArray:
        is_unobserved = (self.cells != self.cells) | (self.cells == self._missing)
        return is_unobserved if self.is_soft is None else is_unobserved & ~self.is_soft

    @property
    def has_unobserved(self) -> Array:
        """Whether any cell may be missing or soft. One reduction is faster than a test of each."""
        cells = jax.lax.stop_gradient(jnp.asarray(self.cells))
        return jnp.isnan(cells.sum()) if jnp.issubdtype(cells.dtype, jnp.floating) else cells.min(initial=0) < 0

    @property
    def _missing(self) -> float:
        return MISSING_CODE if self.cells.dtype.kind == "i" else np.nan

    def without(self, columns: AnyArray | None) -> "Evidence":
        """With nothing known of the variables that this mask marks."""
        if columns is None:
            return self
        log_factors = None if self.log_factors is None else jnp.where(columns[None], 0, self.log_factors)
        is_soft = None if self.is_soft is None else self.is_soft & ~columns[None]
        cells = jnp.where(columns[None], self._missing, self.cells)
        return replace(self, cells=cells, log_factors=log_factors, is_soft=is_soft)

    def nothing_known(self) -> "Evidence":
        """One row in the same form, in which every cell is missing."""
        zeros = self.map_rows(lambda array: np.zeros((1, *array.shape[1:]), array.dtype))
        return replace(zeros, cells=np.full_like(zeros.cells, self._missing), weight=np.ones_like(zeros.weight))

    def without_even_potentials(self) -> "Evidence":
        """A soft cell that weighs all its values alike becomes missing."""
        if self.log_potentials is None or self.is_soft is None:
            return self
        return replace(self, is_soft=self.is_soft & (self.log_potentials != 0).any(-1))

    def with_missing_uncounted(self) -> "Evidence":
        return replace(self, uncounted=self.is_missing)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AfterEmptyRow(Evidence):
    """Evidence that begins with an added row in which every cell is missing, and whose value is therefore f(1)."""

    @classmethod
    def of(cls, rows: Evidence) -> "AfterEmptyRow":
        """The rows must be concrete."""
        arrays = dict(vars(rows))
        first = {"cells": rows._missing, "weight": 1}
        for name in ROW_FIELDS:
            if (array := arrays[name]) is not None:
                longer = np.empty((len(array) + 1, *array.shape[1:]), jax.dtypes.canonicalize_dtype(array.dtype))
                longer[0] = first.get(name, 0)
                longer[1:] = array
                arrays[name] = longer
        if rows.num_filled is not None:
            arrays["num_filled"] = rows.num_filled + 1
        return cls(**arrays)


def joined(parts: Sequence[Evidence]) -> Evidence:
    """The rows of all parts, which are concrete. If any part has soft evidence, so has the whole."""
    if len(parts) == 1:
        return parts[0]
    richest = max(parts, key=lambda part: len(jax.tree.leaves(part)))

    def completed(part: Evidence) -> Evidence:
        zeros = richest.map_rows(lambda array: np.zeros((part.num_rows, *array.shape[1:]), array.dtype))
        return replace(zeros, **{name: array for name, array in vars(part).items() if array is not None})

    first, *others = map(completed, parts)
    return first.map_rows(lambda *arrays: np.concatenate(arrays), *others)
