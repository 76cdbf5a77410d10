"""The one place where the shape, the cells and the weights of rows are checked."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jspn.arrays import AnyArray, array_module
from jspn.data.evidence import MISSING_CODE, OUTSIDE_CODE
from jspn.data.schema import Schema
from jspn.door.tracing import as_array
from jspn.errors import NO_COMPLEX, DataError
from jspn.model.params import default_float
from jspn.variables.variable import column_name


def check_shape(shape: tuple[int, ...], num_variables: int | None = None) -> None:
    """Given the number of variables, the rows may have any leading axes, or none."""
    if not shape or (num_variables is None and len(shape) != 2):
        raise DataError(f"rows must have the shape (rows, variables), not {shape}")
    if 0 in shape:
        raise DataError(f"the table is empty: its shape is {shape}")
    if num_variables not in (None, shape[-1]):
        raise DataError(f"the rows have {shape[-1]} columns, but the circuit has {num_variables} variables")


def flat_weights(weight: Any, leading: tuple[int, ...]) -> Any:
    """The weights of rows as an array. Several leading axes become one."""
    weight = None if weight is None else as_array(weight)
    if weight is None or len(leading) < 2:
        return weight
    if weight.shape != leading:
        raise DataError(f"the rows have the leading axes {leading}, but the row weights have the shape {weight.shape}")
    return weight.reshape(math.prod(leading))


def row_weights(weight: Any, num_rows: int, part: slice = slice(None), first_row: int = 0) -> Any:
    """A batch's weights, or else ones, for a ``part`` of its rows that starts at ``first_row`` of all.

    Of traced weights, only the shape is known.
    """
    if weight is None:
        return np.ones(len(range(num_rows)[part]))
    weight = as_array(weight)
    xp = array_module(weight)
    weight = xp.atleast_1d(weight)
    if weight.shape != (num_rows,):
        raise DataError(f"there are {num_rows} rows, but the row weights have the shape {weight.shape}")
    if np.iscomplexobj(weight):
        raise DataError(f"the row weights are complex, but {NO_COMPLEX}")
    if xp is jnp:
        return weight[part]
    weight = weight[part].astype(float)
    bad = ~(np.isfinite(weight) & (weight >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise DataError.at(first_row + row, None, f"its weight {weight[row]} is not a finite number ≥ 0")
    return weight


def check_not_empty(num_rows: int, total_weight: float) -> None:
    if not total_weight:
        raise DataError("the table is empty: " + ("every row has weight 0" if num_rows else "it has no rows"))


def check_domains(schema: Schema, x: np.ndarray, weight: np.ndarray | None = None) -> None:
    encode_cells(schema, x, float, weight)


def outside_domains(schema: Schema, x: np.ndarray) -> np.ndarray:
    """Whether each cell has a number that its variable cannot take."""
    is_code = schema.has_codebook | ((x >= 0) & (x < schema.size) & (x == np.floor(x)))
    is_finite = abs(x - schema.offset) <= np.finfo(default_float()).max
    return ~np.isnan(x) & ~(is_finite & (is_code | ~schema.is_discrete))


def encode_cells(
    schema: Schema, x: AnyArray, real: DTypeLike, weight: AnyArray | None = None, first_row: int = 0
) -> tuple[AnyArray, AnyArray | None]:
    """The cells and the log-factors of `Evidence`. A concrete cell outside its domain is an error.

    Rows of weight 0 are padding, and may hold anything.
    """
    if x.dtype.kind == "c":
        raise DataError(f"the cells are complex, but {NO_COMPLEX}")
    if isinstance(x, np.ndarray) and isinstance(weight, np.ndarray) and not weight.all():
        x = np.where(weight[:, None] != 0, x, np.zeros((), x.dtype))
    x, log_factors = schema.encoded(x) if schema.codebooks else (x, None)
    cells = _checked_cells(schema, x, real, first_row) if isinstance(x, np.ndarray) else _marked_cells(schema, x, real)
    return cells, None if log_factors is None else log_factors.astype(real)


def _marked_cells(schema: Schema, traced: AnyArray, real: DTypeLike) -> AnyArray:
    """Traced cells cannot raise an error, so those outside their domains are marked."""
    x, storage = jnp.asarray(traced, real), schema.storage(real)
    if schema.has_offsets:  # in two parts, since one float32 cannot hold the offset
        coarse = schema.offset.astype(real)
        x = (x - coarse[None]) - (schema.offset - coarse).astype(real)[None]
    is_code = (x >= 0) & (x < schema.size.astype(real)[None]) & (x == jnp.floor(x))
    if storage.kind == "i":
        return jnp.where(is_code, x, jnp.where(jnp.isnan(x), MISSING_CODE, OUTSIDE_CODE)).astype(storage)
    return jnp.where(jnp.isnan(x) | jnp.where(schema.is_discrete[None], is_code, jnp.isfinite(x)), x, jnp.inf)


def _checked_cells(schema: Schema, x: np.ndarray, real: DTypeLike, first_row: int) -> np.ndarray:
    storage = schema.storage(real)
    with np.errstate(invalid="ignore", over="ignore"):
        cells = (x - schema.offset if schema.has_offsets else x).astype(storage)
    if storage.kind == "i":
        valid = (cells == x) & (cells.view(schema.unsigned_size.dtype) < schema.unsigned_size)
    else:
        whole = (x >= 0) & (x < schema.size) & (x == np.floor(x) if x.dtype.kind == "f" else True)
        valid = np.isfinite(cells) & (whole | ~schema.is_discrete)
    if np.count_nonzero(valid) == valid.size:
        return cells
    missing = np.isnan(x)
    if not (valid | missing).all():
        row, column = np.argwhere(~(valid | missing))[0]
        variable, value = schema.variables[column], x[row, column]
        cause = f"is outside the domain, which is {variable.domain}"
        if np.isfinite(value) and not np.isfinite(cells[row, column]):
            cause = f"is too large for {storage}"
        raise DataError.at(first_row + row, column_name(column, variable.name), f"{value:.12g} {cause}")
    cells[missing] = MISSING_CODE if storage.kind == "i" else np.nan
    return cells
