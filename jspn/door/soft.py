"""Soft evidence: from log-likelihoods as users give them to the log-potentials of `Evidence`."""

from dataclasses import replace

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jspn.arrays import AnyArray, array_module
from jspn.data.evidence import Evidence
from jspn.data.schema import Schema
from jspn.door.tracing import as_array
from jspn.errors import NO_COMPLEX, DataError
from jspn.variables.variable import column_name


def shaped_log_likelihoods(schema: Schema, given: ArrayLike) -> AnyArray:
    """(…, variables, largest domain). A count that only its leaves make finite need not widen the last axis."""
    if not schema.num_values.any():
        raise DataError("no variable of this circuit has a finite domain, so it takes no soft evidence")
    logs, width = as_array(given), schema.largest_domain
    xp, declared = array_module(logs), max(variable.size or 1 for variable in schema.variables)
    if np.iscomplexobj(logs):
        raise DataError(f"the log-likelihoods of the soft evidence are complex, but {NO_COMPLEX}")
    if logs.shape[-2:] == (len(schema), declared) and declared < width:
        is_unbounded = np.array([variable.size is None for variable in schema.variables])
        if xp is not np or not np.nan_to_num(logs[..., is_unbounded, :]).any():
            logs = xp.where(xp.isnan(logs) & xp.broadcast_to(is_unbounded[:, None], logs.shape), 0, logs)
            logs = xp.pad(logs, [(0, 0)] * (logs.ndim - 1) + [(0, width - declared)])
    if logs.shape[-2:] != (len(schema), width):
        raise DataError(f"soft evidence must have the shape (rows, {len(schema)}, {width}), not {logs.shape}")
    return logs


def with_soft_evidence(
    schema: Schema, evidence: Evidence, cells: AnyArray, logs: AnyArray, real: DTypeLike, first_row: int
) -> Evidence:
    """Adds log-likelihoods to the evidence that was made from these cells.

    The largest log-likelihood of each cell becomes a factor of its own, so that a constant, however large, costs no
    digits. So does the log-likelihood of an observed value. A variable with a codebook can take values that are not
    listed: these are ruled out, unless all listed values weigh alike.

    A traced NaN or +∞ cannot raise an error. It makes the factor and the potentials of its cell NaN, and so every
    answer, loss and update that reads the row. Only a row of weight 0 may hold anything.
    """
    xp = array_module(cells, logs)
    values = np.arange(schema.largest_domain)
    is_value = (values < schema.num_values[:, None])[None]
    if array_module(logs) is np:
        is_padding = evidence.weight == 0 if isinstance(evidence.weight, np.ndarray) else np.zeros(len(logs), bool)
        _check(schema, np.where(is_padding[:, None, None], 0.0, logs), is_value, first_row)
    logs, cells = (xp.asarray(array, float if xp is np else real) for array in (logs, cells))
    is_undefined = is_value & ~(logs < np.inf)
    logs = xp.where(is_value, xp.where(is_undefined, 0, logs), -np.inf)

    largest = logs.max(-1) if xp is np else jax.lax.stop_gradient(logs).max(-1)
    largest = xp.where(largest == -np.inf, 0, largest)
    log_potentials = xp.where(is_value, logs - largest[..., None], 0)
    takes_potentials = (schema.num_values > 0)[None] & (~schema.has_codebook[None] | (log_potentials != 0).any(-1))

    is_observed_value = is_value & (cells[..., None] == values.astype(cells.dtype)[None, None])
    of_unlisted = xp.where(takes_potentials, -np.inf, largest)
    of_observed = xp.where(is_observed_value.any(-1), xp.where(is_observed_value, logs, 0).sum(-1), of_unlisted)
    log_factors = xp.where(xp.isnan(cells), largest, of_observed).astype(real)
    if xp is not np:
        is_spoilt = is_undefined.any(-1) & (evidence.weight != 0)[:, None]
        log_factors = xp.where(is_spoilt, np.nan, log_factors)
        log_potentials = xp.where(is_spoilt[..., None], np.nan, log_potentials)
    return replace(
        evidence,
        log_factors=log_factors if evidence.log_factors is None else log_factors + evidence.log_factors,
        log_potentials=xp.where(log_potentials < np.finfo(real).min, -np.inf, log_potentials).astype(real),
        is_soft=xp.isnan(cells) & takes_potentials,
    )


def _check(schema: Schema, logs: np.ndarray, is_value: np.ndarray, first_row: int) -> None:
    is_ignored = (schema.num_values == 0)[:, None] & (np.nan_to_num(logs) != 0)
    for is_bad, cause in [
        (is_ignored, "it takes no soft evidence; give its value in cells"),
        (is_value & (logs == np.inf), "a log-likelihood is +∞"),
        (is_value & np.isnan(logs), "a log-likelihood is NaN; to say nothing of a variable, give 0 for all its values"),
    ]:
        if is_bad.any():
            row, index, _ = np.argwhere(is_bad)[0].tolist()
            raise DataError.at(first_row + row, column_name(index, schema.variables[index].name), cause)
