"""What the queries share: asking under evidence, and handing answers back."""

import math
from collections.abc import Callable
from typing import Annotated, Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.data.bins import Bins
from jspn.engine.feed import map_rows
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import Params, check
from jspn.queries.likelihood import nothing_known, proper_partition
from jspn.tables.rows import as_rows

# Values of variables: a float64 NumPy array where float32 could lose digits of a cell.
Cells: TypeAlias = Annotated[Array | np.ndarray, "*rows variables"]


def evidence_rows(circuit: Circuit, params: Params, evidence: Rows | None) -> Any:
    """The evidence as an array of (…, variables)."""
    check(circuit, params)
    return as_rows(nothing_known(circuit) if evidence is None else evidence, circuit.variables)


def ask(
    circuit: Circuit,
    params: Params,
    evidence: Rows | None,
    kernel: Any,
    *arguments: Any,
    shape: tuple[int, ...] = (),
    key: Any = None,
) -> Any:
    """The answer of a kernel that returns ``(answer, log-value of the evidence)``. A row's answer has ``shape``."""
    answer, log_value = map_rows(
        circuit, params, evidence_rows(circuit, params, evidence), kernel, *arguments, key=key, width=math.prod(shape)
    )
    return given_possible(circuit, params, answer[(..., *map(slice, shape))], log_value)


def given_possible(circuit: Circuit, params: Params, answer: Any, log_value: Any, given: str = "the evidence") -> Any:
    """Nothing follows from what has probability zero: an error, or NaN where it is traced."""
    impossible = log_value == -np.inf
    if has_tracers(log_value):
        return jnp.where(
            jnp.reshape(impossible, log_value.shape + (1,) * (answer.ndim - log_value.ndim)), jnp.nan, answer
        )
    if impossible.any():
        with errors_on_axes(impossible.shape):
            refuse_impossible(circuit, params, int(np.argmax(impossible)), given)
    return answer


def refuse_impossible(circuit: Circuit, params: Params, row: int, given: str = "the evidence") -> NoReturn:
    """Blames the model if it allows no row at all, and otherwise what was ``given``."""
    proper_partition(circuit, params)
    raise DataError.at(row, None, f"{given} has probability zero")


def fits_float32(circuit: Circuit) -> bool:
    """Whether float32 holds every value of every variable exactly."""
    return bool(circuit.schema.size.max() < 2**24) and not circuit.schema.bins


def as_cells(circuit: Circuit, centred: Any, evidence: Any) -> Any:
    """Adds the offsets back, and restores the observed cells exactly.

    Where float32 could lose digits of a cell, a concrete result is a float64 NumPy array.
    """
    offset, is_traced = circuit.schema.offset, has_tracers(centred)
    evidence = evidence.reshape((1,) * (centred.ndim - evidence.ndim) + evidence.shape)
    if is_traced:
        cells = centred + offset.astype(centred.dtype).reshape((1,) * (centred.ndim - 1) + (-1,))
        return jnp.where(jnp.isnan(evidence) | jnp.isnan(cells), cells, evidence.astype(centred.dtype))
    if fits_float32(circuit):
        return jax.device_put(centred)
    cells = centred + offset
    np.copyto(cells, evidence, where=~np.isnan(evidence))
    return cells


def from_bins(circuit: Circuit, cells: Any, evidence: Any, value: Callable[[int, Bins, Any], Any]) -> Any:
    """``cells`` with ``value(variable, its bins, codes)`` in the adaptive columns, where the evidence is missing."""
    if not circuit.schema.bins:
        return cells
    xp: Any = jnp if has_tracers(cells, evidence) else np
    columns = list(xp.moveaxis(cells if xp is jnp else np.asarray(cells, float), -1, 0))
    for index, bins in circuit.schema.bins.items():
        known = xp.broadcast_to(evidence[..., index].astype(columns[index].dtype), columns[index].shape)
        is_wanted = xp.isnan(known) & ~xp.isnan(columns[index])
        found = value(index, bins, xp.where(is_wanted, columns[index], 0))
        columns[index] = xp.where(is_wanted, found.astype(known.dtype), known)
    return xp.stack(columns, axis=-1)
