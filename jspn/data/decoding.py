"""The way out of the engine: from the numbers that leaves see back to the values of variables."""

from collections.abc import Callable

import jax
import numpy as np

from jspn.data.schema import Schema
from jspn.tracing import AnyArray, array_module
from jspn.variables.bins import Bins

WithinBin = Callable[[int, Bins, AnyArray], AnyArray]  # from a variable, its bins, and some bins' numbers to values


def decoded(schema: Schema, codes: AnyArray, given: AnyArray, within_bin: WithinBin) -> AnyArray:
    """The values that (…, variables) of codes stand for, with the ``given`` cells restored exactly.

    The codes of an adaptive column are its bins, and after them any values that it lists.
    """
    if not schema.bins:
        return filled_in(schema, codes, given, schema.offset)
    xp = array_module(codes, given)
    columns = list(xp.asarray(codes, float if xp is np else codes.dtype).reshape(-1, len(schema)).T)
    for index, bins in schema.bins.items():
        code = columns[index]
        is_bin = code < bins.size
        within = within_bin(index, bins, xp.where(is_bin, code, 0)).astype(code.dtype)
        columns[index] = xp.where(is_bin, within, code - bins.size)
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


def handed_back(schema: Schema, cells: AnyArray) -> AnyArray:
    """As a JAX array, unless that could lose digits."""
    return jax.device_put(cells) if schema.fits_float32 else cells


def with_observed_values(num_values: AnyArray, posterior: AnyArray, cells: AnyArray) -> AnyArray:
    """(rows, variables, values). An observed cell is certain, and a variable with no finite domain has NaN."""
    xp, cells = array_module(posterior), cells[..., None]
    is_value = cells == np.arange(posterior.shape[-1]).astype(xp.result_type(cells, 1.0))[None, None]
    posterior = xp.where(xp.isnan(cells) | xp.isnan(posterior), posterior, is_value.astype(posterior.dtype))
    return xp.where(num_values[None, :, None] > 0, posterior, np.nan)
