"""Brings rows to the kernels. Inside a user's `jit` they go in as they are; outside, checked and in chunks."""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from jspn.data.axes import errors_on_axes, flattened, with_leading_axes
from jspn.data.batch import Batch, Rows, RowSource, as_batch
from jspn.data.chunk import Chunk
from jspn.data.streams import checked_chunks
from jspn.engine import standard
from jspn.engine.chunks import one_chunk, padded_chunk, rows_in_a_chunk
from jspn.engine.dataset import Dataset
from jspn.engine.devices import Kernel, each_of, total_of
from jspn.engine.planner.layout import plan_of
from jspn.engine.sizes import chosen_sizes
from jspn.engine.soft import soft_total
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.compiled import is_eager, is_tracing
from jspn.model.params import Params, check, default_float
from jspn.model.softening import softened
from jspn.tables.rows import as_rows

RESULT_CELLS = 2**21  # bounds a chunk whose rows each have a large result


class Total(Protocol):
    """Rows, as the one thing that an objective needs of them."""

    def __call__(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        """The kernel's result summed over all rows, with the ``hidden`` columns missing."""


def total_over(circuit: Circuit, rows: RowSource, axis_name: Any = None) -> Total:
    """Streams concrete rows. Inside a compiled program they are one chunk, perhaps one shard of all."""
    if axis_name is not None or is_tracing(rows):
        return total_over_chunk(circuit, one_chunk(circuit, as_batch(rows)), axis_name)
    return Dataset(circuit, rows).total


def total_over_nothing(circuit: Circuit) -> Total:
    """Of the one row that has no cell, whose value is f(1). Training asks at every step, so it is kept."""
    row = np.full(circuit.num_variables, np.nan)
    if not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return total_over(circuit, row)
    key = "nothing known", default_float(), chosen_sizes()
    return circuit.derived(key, lambda: Dataset(circuit, row, keep=True)).total


def total_over_chunk(circuit: Circuit, chunk: Chunk, axis_name: Any = None) -> Total:
    if chunk.is_soft:
        soft = softened(circuit)
        return partial(soft_total, soft, total_over_chunk(soft.wide.circuit, replace(chunk, is_soft=False), axis_name))

    def total(kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        result = total_of(kernel, plan_of(circuit), params, replace(chunk, hidden=hidden))
        return result if axis_name is None else jax.lax.psum(result, axis_name)

    return total


def map_rows(
    circuit: Circuit, params: Params, rows: Rows, kernel: Any, *arguments: Any, key: Any = None, width: int = 1
) -> Any:
    """``kernel(plan, params, rows, *arguments)`` for each row, on the leading axes of the rows.

    A ``key`` becomes a further argument, and the rows then have their numbers. ``width`` is how many
    numbers a row's result has. Where nothing is traced, the results are NumPy arrays, whose later
    axes a standard plan may have padded.
    """
    check(circuit, params)
    if isinstance(chunk := as_batch(rows).x, Chunk):
        return _map_matrix(circuit, params, chunk, kernel, arguments, key, width)
    x = as_rows(rows, circuit.variables)
    with errors_on_axes(leading := x.shape[:-1]):
        results = _map_matrix(circuit, params, flattened(x), kernel, arguments, key, width, is_single=not leading)
    return with_leading_axes(results, leading)


def _map_matrix(
    circuit: Circuit,
    params: Params,
    x: Any,
    kernel: Any,
    arguments: tuple[Any, ...],
    key: Any,
    width: int,
    is_single: bool = False,
) -> Any:
    arguments += () if key is None else (key,)

    def numbered(chunk: Chunk, first: int) -> Chunk:
        return chunk if key is None else replace(chunk, first=np.array([first], np.int32))

    if is_tracing(params, x, arguments):
        return each_of(kernel, plan_of(circuit), params, numbered(one_chunk(circuit, Batch(x)), 0), *arguments)

    require_array("the answer", (len(x), width))
    # Draws depend on the plan, and must be those that `jit` gives.
    is_standard = (
        key is None and width <= RESULT_CELLS // standard.CHUNK_ROWS and standard.is_small_work(circuit, len(x))
    )
    if is_standard:
        size, params = standard.CHUNK_ROWS, standard.padded_params(params)
    else:
        size = (
            1 if is_single and width > 1 else min(rows_in_a_chunk(circuit), 1 << (RESULT_CELLS // width).bit_length())
        )
    plan, joined = plan_of(circuit, is_standard), None
    for index, chunk in enumerate(checked_chunks(circuit.schema, [Batch(x)], size, default_float())):
        result = kernel(plan, params, numbered(padded_chunk(chunk, 1, size, is_standard), index * size), *arguments)
        parts, structure = jax.tree.flatten(result)
        joined = joined or [np.empty((len(x), *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[index * size : (index + 1) * size] = np.asarray(part)[: len(chunk.x)]
    return jax.tree.unflatten(structure, joined or [])
