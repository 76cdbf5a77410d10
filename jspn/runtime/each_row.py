"""A kernel's answer for each row. Inside a user's `jit` rows go in as they are; outside, checked and in chunks."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jspn.data.evidence import Evidence
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.sizes import power_of_two_in
from jspn.runtime.chunks import chunk_rows, compiles_at_once, padded_chunk
from jspn.runtime.devices import on_own_shards
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_of
from jspn.tables.observations import Observations
from jspn.tracing import AnyArray, array_module, is_tracing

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
    batch: int | None = None,
) -> T:
    """``kernel(program, params, evidence, *arguments)``, whose results have the rows first.

    ``width`` is how many numbers a row's answer has. A kernel that draws has a ``number`` for each row and
    each of its draws, as (rows, draws), and its results have a row for each draw.
    A caller that asks again and again about few rows says how many in ``batch``, so that no more are worked on.
    Where nothing is traced, the results are NumPy arrays.
    """
    rows, is_soft = rows._replace(weight=None), rows.log_likelihoods is not None
    if is_tracing(params, rows, arguments, number):
        evidence = _for_draws(rows.evidence(circuit.schema), number)
        return on_own_shards(kernel, program_of(circuit, is_soft), params, evidence, *arguments)

    draws = 1 if number is None else number.shape[1]
    size = min(chunk_rows(circuit, is_soft, width), power_of_two_in(2 * ANSWER_CELLS // width + 1))
    if batch is not None:
        size = min(size, batch)
    elif len(rows.cells) * draws == 1 and compiles_at_once(circuit, is_soft):
        size = 1
    require_array("the answer", (len(rows.cells) * draws, width))
    joined: list[np.ndarray] = []
    done = 0
    for evidence in rows.in_parts(circuit.schema, max(size // draws, 1)):
        evidence = _for_draws(evidence, None if number is None else number[done // draws :][: evidence.num_rows])
        for own in (evidence.rows(slice(first, first + size)) for first in range(0, evidence.num_rows, size)):
            parts, structure = jax.tree.flatten(
                kernel(program_of(circuit, is_soft), params, padded_chunk(own, 1, size), *arguments)
            )
            joined = joined or [np.empty((len(rows.cells) * draws, *part.shape[1:]), part.dtype) for part in parts]
            for whole, part in zip(joined, parts, strict=True):
                whole[done : done + own.num_rows] = np.asarray(part)[: own.num_rows]
            done += own.num_rows
    return jax.tree.unflatten(structure, joined)


def _for_draws(evidence: Evidence, number: AnyArray | None) -> Evidence:
    """Each row once for each of its draws, in a run."""
    if number is None:
        return evidence
    repeated = evidence.map_rows(lambda array: array_module(array, number).repeat(array, number.shape[1], 0))
    return replace(repeated, number=number.reshape(-1))
