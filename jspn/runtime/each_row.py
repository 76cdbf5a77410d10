"""A kernel's answer for each row. Inside a user's `jit` rows go in as they are; outside, checked and in chunks."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.sizes import power_of_two_in
from jspn.runtime.chunks import chunk_rows, padded_chunk
from jspn.runtime.devices import on_own_shards
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_of
from jspn.tables.observations import Observations
from jspn.tracing import AnyArray, is_tracing

T = TypeVar("T")
ANSWER_CELLS = 2**21  # bounds a chunk whose rows each have a large answer


def each_row(
    kernel: Kernel[T],
    circuit: Circuit,
    params: Params,
    rows: Observations,
    *arguments: object,
    width: int = 1,
    number: AnyArray | None = None,
) -> T:
    """``kernel(program, params, evidence, *arguments)``, whose results have the rows first.

    ``width`` is how many numbers a row's answer has, and ``number`` is for kernels that draw.
    Where nothing is traced, the results are NumPy arrays.
    """
    rows, is_soft = rows._replace(weight=None), rows.log_likelihoods is not None
    if is_tracing(params, rows, arguments, number):
        evidence = replace(rows.evidence(circuit.schema), number=number)
        return on_own_shards(kernel, program_of(circuit, is_soft), params, evidence, *arguments)

    require_array("the answer", (len(rows.cells), width))
    size = min(chunk_rows(circuit, is_soft), power_of_two_in(2 * ANSWER_CELLS // width + 1))
    joined: list[np.ndarray] = []
    for index, evidence in enumerate(rows.in_parts(circuit.schema, size)):
        own = slice(index * size, (index + 1) * size)
        chunk = padded_chunk(replace(evidence, number=None if number is None else number[own]), 1, size)
        parts, structure = jax.tree.flatten(kernel(program_of(circuit, is_soft), params, chunk, *arguments))
        joined = joined or [np.empty((len(rows.cells), *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[own] = np.asarray(part)[: evidence.num_rows]
    return jax.tree.unflatten(structure, joined)
