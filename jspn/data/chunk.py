"""Rows as compiled code takes them."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

MISSING_CODE = -1  # stands for NaN among encoded cells of an integer type


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunk:
    """Numbers in the circuit's order of variables, less the variables' offsets.

    If a column is adaptive, its cells are bins, and as many columns again follow, with log p(value | bin).
    """

    x: Any  # (rows, variables), of any type
    weight: Any  # (rows,)
    hidden: Any = None  # (variables,): columns to treat as missing
    count: Any = None  # (1,): if given, later rows are padding, and their tiles are skipped
    first: Any = None  # (1,): the number of its first row among all rows, for kernels that draw
    encoded: bool = field(default=True, metadata={"static": True})  # False if the cells are still to be checked
    is_soft: bool = field(default=False, metadata={"static": True})  # then its cells are those of a `Softened` circuit

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + self.weight.nbytes

    def rows(self, chosen: slice | np.ndarray) -> "Chunk":
        return replace(self, x=self.x[chosen], weight=self.weight[chosen])

    def log_factors(self, cells: Array) -> Array | None:
        """(rows,): the sum of log p(value | bin) over the observed ones of its `cells`, if it has bins."""
        if self.x.shape[1] == cells.shape[1]:
            return None
        return jnp.where(jnp.isnan(cells), 0, jnp.asarray(self.x, cells.dtype)[:, cells.shape[1] :]).sum(1)

    def cells(self, is_discrete: Any, size: Any, dtype: DTypeLike) -> tuple[Array, Array]:
        """The cells as floats within their domains, and which rows had a cell outside them."""
        x = jnp.asarray(self.x, dtype)[:, : len(size)]
        if self.encoded and jnp.issubdtype(self.x.dtype, jnp.integer):
            x = jnp.where(x == MISSING_CODE, jnp.nan, x)
        if self.hidden is not None:
            x = jnp.where(self.hidden[None], jnp.nan, x)
        if self.encoded:
            return x, jnp.zeros(x.shape[0], bool)
        whole = (x >= 0) & (x < jnp.asarray(size, dtype)[None]) & (x == jnp.floor(x))
        valid = jnp.isnan(x) | jnp.where(is_discrete[None], whole, jnp.isfinite(x))
        # XLA vectorises a product, but not a sum.
        faults = jnp.matmul((~valid).astype(dtype), jnp.ones(x.shape[1], dtype), precision="highest")
        return jnp.where(valid, x, 0), faults > 0
