"""The way of a query: check the model, read the rows, call compiled code on them, and check its answer.

Inside a user's `jit` the rows go in as they are. Outside it they are checked, and go in chunks of one size.
"""

import math
import sys
from typing import Annotated, NoReturn, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray, array_module
from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.data.evidence import AfterEmptyRow
from jspn.door.observations import Observations
from jspn.door.tracing import has_tracers, is_tracing, on_host
from jspn.errors import DataError, EmptyModelError, StructureError
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check_shapes, check_values
from jspn.runtime.chunks import answer_rows, chunks_of, compiles_at_once
from jspn.runtime.devices import on_own_shards
from jspn.runtime.kernels import Kernel, log_values, on_axes
from jspn.runtime.programs import program_of
from jspn.runtime.results import joined_answers

A = TypeVar("A", bound=AnyArray)
T = TypeVar("T")
# Values of variables: a float64 NumPy array where float32 could lose digits of a cell.
Cells: TypeAlias = Annotated[AnyArray, "*rows variables"]


def check(circuit: Circuit, params: Params) -> None:
    """Raises unless the parameters are the circuit's, and are valid as far as they are known."""
    check_shapes(circuit, params)
    if not has_tracers(params):
        check_values(circuit, params)


def observed(circuit: Circuit, params: Params, evidence: Rows | Observations | None) -> Observations:
    """Checks the model, and reads the evidence for it."""
    check(circuit, params)
    return Observations.of(evidence, circuit.schema).unweighted()


def answers(
    kernel: Kernel[T],
    circuit: Circuit,
    params: Params,
    rows: Observations,
    *arguments: object,
    width: int = 1,
    batch: int | None = None,
    with_empty_row: bool = False,
) -> T:
    """``kernel(program, params, evidence, *arguments)``, which has an answer for each row, on the rows' leading axes.

    Args:
        width: How many numbers an answer has.
        batch: The most rows in a chunk, for a caller that asks again and again about few.
        with_empty_row: Whether each chunk begins with a row of which nothing is known, and which has no answer.
            Traced rows never do, since a user's `vmap` would repeat it for each of them.

    Returns:
        JAX's arrays if they come from one call, and otherwise NumPy's.
    """
    schema, is_soft = circuit.schema, rows.log_likelihoods is not None
    program = program_of(circuit, is_soft)
    if is_tracing(params, rows, arguments):
        evidence = rows.evidence(schema)
        own = on_own_shards(kernel, evidence) if has_tracers(evidence.cells) else kernel
        return jax.tree.map(rows.on_leading_axes, own(program, params, evidence, *arguments))

    require_array("the answer", (rows.num_answers, width))
    if rows.num_answers == 1 and batch is None and compiles_at_once(program):  # so there is nothing to cut or to pad
        row = rows.evidence(schema)
        row = AfterEmptyRow.of(row) if with_empty_row else row
        return on_axes(kernel, rows.leading)(program, params, row, *arguments)
    size = min(answer_rows(circuit, is_soft, width), batch or sys.maxsize)
    size = max(size - 1, 1) if with_empty_row else size
    chunks = chunks_of(rows.in_parts(schema, size), lambda _: size)
    chunks = map(AfterEmptyRow.of, chunks) if with_empty_row else chunks
    found = joined_answers((kernel(program, params, chunk, *arguments) for chunk in chunks), rows.num_answers)
    return jax.tree.map(rows.on_leading_axes, found)


def each_row(
    kernel: Kernel[T],
    circuit: Circuit,
    params: Params,
    rows: Observations,
    *arguments: object,
    width: int = 1,
    batch: int | None = None,
) -> T:
    """The `answers` for further work: on one axis, and in NumPy unless they are traced."""
    flat = rows._replace(leading=rows.cells.shape[:1])
    return on_host(answers(kernel, circuit, params, flat, *arguments, width=width, batch=batch))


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


def check_after(circuit: Circuit, params: Params, log_probs: AnyArray) -> None:
    """Checks a model after it gave these log-probabilities, which are NaN if f(1) is not positive and finite.

    To read all parameters again would slow a single row that went without a chunk, so its answer is trusted if it is
    finite. The `answers` of chunks are NumPy's already.
    """
    known = None if has_tracers(log_probs) else np.asarray(log_probs)
    is_from_chunks = isinstance(log_probs, np.ndarray)
    if known is not None and not is_from_chunks and known.size == 1 and math.isfinite(known.item()):
        return
    if not is_tracing(params) and (known is None or np.isnan(known).any()):
        proper_partition(circuit, params)  # which checks the parameters first
    else:
        check(circuit, params)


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
    """The log of a quotient, from the logs of its two parts. It takes 0/0 as 0."""
    return cast(A, numerator - array_module(numerator, denominator).where(denominator == -np.inf, 0, denominator))
