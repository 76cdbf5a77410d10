"""What the queries share: asking a kernel under evidence, and refusing evidence that is impossible."""

from typing import Annotated, NoReturn, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.errors import DataError, EmptyModelError, StructureError
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check
from jspn.runtime.each_row import each_row
from jspn.runtime.kernels import Kernel, log_values
from jspn.tables.observations import Observations
from jspn.tracing import AnyArray, array_module, has_tracers

A = TypeVar("A", bound=AnyArray)
# Values of variables: a float64 NumPy array where float32 could lose digits of a cell.
Cells: TypeAlias = Annotated[AnyArray, "*rows variables"]


def observed(circuit: Circuit, params: Params, evidence: Rows | Observations | None) -> Observations:
    """Checks the model, and reads the evidence for it."""
    check(circuit, params)
    return Observations.of(evidence, circuit.schema)


def ask(
    kernel: Kernel[tuple[AnyArray, Array]],
    circuit: Circuit,
    params: Params,
    rows: Observations,
    *arguments: object,
    width: int = 1,
) -> AnyArray:
    """The answer of a kernel that gives one for each row, of ``width`` numbers, and then the rows' log-values."""
    with errors_on_axes(rows.leading):
        answer, log_value = each_row(kernel, circuit, params, rows, *arguments, width=width)
        return given_possible(circuit, params, answer, log_value)


def given_possible(
    circuit: Circuit, params: Params, answer: AnyArray, log_value: AnyArray, given: str = "the evidence"
) -> AnyArray:
    """Nothing follows from what has probability zero: an error, or NaN where it is traced.

    Traced parameters or soft evidence may also hold NaN. The value is then NaN, and so is the answer.
    """
    if has_tracers(log_value):
        is_possible = jnp.expand_dims(log_value > -np.inf, range(log_value.ndim, answer.ndim))
        return jnp.where(is_possible, answer, jnp.nan)
    is_impossible = log_value == -np.inf
    if is_impossible.any():
        with errors_on_axes(is_impossible.shape):
            refuse_impossible(circuit, params, int(np.argmax(is_impossible)), given)
    return answer


def refuse_impossible(circuit: Circuit, params: Params, row: int, given: str = "the evidence") -> NoReturn:
    """Blames the model if it allows no row at all, and otherwise what was ``given``."""
    proper_partition(circuit, params)
    raise DataError.at(row, None, f"{given} has probability zero")


def proper_partition(circuit: Circuit, params: Params) -> AnyArray:
    """log f(1), which must be finite."""
    return proper(circuit, each_row(log_values, circuit, params, observed(circuit, params, None))[0])


def proper(circuit: Circuit, log_partition: AnyArray) -> AnyArray:
    if has_tracers(log_partition) or np.isfinite(log_partition):
        return log_partition
    if log_partition == -np.inf:
        raise EmptyModelError
    root = circuit.num_nodes - 1
    raise StructureError(f"node {root}, the root, has log f(1) = {log_partition}, so it is no distribution")


def log_ratio(numerator: A, denominator: AnyArray) -> A:
    """Their difference, with 0/0 as 0."""
    return cast(A, numerator - array_module(numerator, denominator).where(denominator == -np.inf, 0, denominator))
