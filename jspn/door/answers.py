"""The way out: from the numbers that leaves see back to the values of variables."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from jspn.arrays import AnyArray, array_module
from jspn.data.schema import Schema


def modes_of(schema: Schema, codes: AnyArray, given: AnyArray) -> AnyArray:
    """The most probable values that (…, variables) of codes stand for, with the ``given`` cells restored exactly."""

    def mode(index: int, code: AnyArray) -> AnyArray:
        return array_module(code).asarray(schema.codebooks[index].modes)[code.astype(np.int32)]

    return _decoded(schema, codes, given, mode)


def quantiles_of(
    schema: Schema, codes: AnyArray, levels: AnyArray, given: AnyArray, within: Mapping[int, AnyArray] | None = None
) -> AnyArray:
    """The values at these levels of their codes, shaped as in `modes_of`. Some may have to lie ``within`` intervals."""

    def quantile(index: int, code: AnyArray) -> AnyArray:
        level = levels[..., index].ravel().astype(code.dtype)
        return schema.codebooks[index].quantile(code, level, (within or {}).get(index))

    return _decoded(schema, codes, given, quantile)


def _decoded(
    schema: Schema, codes: AnyArray, given: AnyArray, value_of_code: Callable[[int, AnyArray], AnyArray]
) -> AnyArray:
    """A variable with a codebook has an entry of the `CodeIndex`, which is a code or else a listed value."""
    if not schema.codebooks:
        return filled_in(schema, codes, given, schema.offset)
    xp = array_module(codes, given)
    columns = list(xp.asarray(codes, float if xp is np else codes.dtype).reshape(-1, len(schema)).T)
    for index, codebook in schema.codebooks.items():
        entry = columns[index]
        is_code = entry < codebook.size
        value = value_of_code(index, xp.where(is_code, entry, 0)).astype(entry.dtype)
        columns[index] = xp.where(is_code, value, entry - codebook.size)
    return filled_in(schema, xp.stack(columns, axis=1).reshape(codes.shape), given, schema.offset)


def filled_in(schema: Schema, centred: AnyArray, given: AnyArray, centre: np.ndarray) -> AnyArray:
    """The given cells, with ``centred + centre`` for the missing ones.

    Where float32 could lose digits of a cell, a concrete result is a float64 NumPy array.
    """
    xp = array_module(centred, given)
    dtype = float if xp is np and not schema.fits_float32 else centred.dtype
    cells = xp.asarray(centred, dtype)
    if centre.any():
        cells = cells + centre.astype(dtype).reshape(*[1] * (centred.ndim - 1), -1)
    if xp is np and np.isnan(given).all():
        return cells
    return xp.where(xp.isnan(given) | xp.isnan(cells), cells, given.astype(dtype))


def on_device(answer: AnyArray) -> Array:
    """An answer as a JAX array. `jax.device_put` takes as long as a small query, even of what is there already."""
    return answer if isinstance(answer, Array) else jax.device_put(answer)


def handed_back(schema: Schema, cells: AnyArray) -> AnyArray:
    """The cells as a JAX array, unless that could lose digits."""
    return on_device(cells) if schema.fits_float32 else cells


def with_observed_values(num_values: AnyArray, posterior: AnyArray, cells: AnyArray) -> AnyArray:
    """(rows, variables, values). An observed cell is certain, and a variable with no finite domain has NaN."""
    xp, cells = array_module(posterior), cells[..., None]
    is_value = cells == np.arange(posterior.shape[-1]).astype(xp.result_type(cells, 1.0))[None, None]
    posterior = xp.where(xp.isnan(cells) | xp.isnan(posterior), posterior, is_value.astype(posterior.dtype))
    return xp.where(num_values[None, :, None] > 0, posterior, np.nan)
