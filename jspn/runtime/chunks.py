"""Cuts rows into chunks of one fixed size.

Another number of rows then compiles nothing again, and only a chunk needs to be in memory. A chunk says how many of
its rows are real, and the passes skip the rest.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from jspn.data.evidence import Evidence
from jspn.data.streams import regroup
from jspn.engine.backends import runs_natively
from jspn.engine.native import sizes as native
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import default_float
from jspn.planner.program import Program
from jspn.planner.sizes import chosen_sizes, power_of_two_in, rows_in_a_chunk
from jspn.runtime.programs import program_of

ANSWER_NUMBERS = 2**22  # the answers of a chunk have at most so many, which bounds it where each is large


def chunk_rows(circuit: Circuit, is_soft: bool, width: int = 1) -> int:
    """The number of rows that each device gets in one call, if a row's answer has ``width`` numbers."""
    program = program_of(circuit, is_soft)
    rows = rows_in_a_chunk(circuit.schema.row_bytes(is_soft), program.tile)
    if runs_natively(program) and chosen_sizes().chunk is None:
        rows = min(rows, native.rows_in_a_chunk(program, circuit.num_weights, width))
    return rows


def answer_rows(circuit: Circuit, is_soft: bool, width: int) -> int:
    """The `chunk_rows` of a query, which are fewer where their answers would be too large."""
    return min(chunk_rows(circuit, is_soft, width), power_of_two_in(ANSWER_NUMBERS // width + 1))


def compiles_at_once(program: Program) -> bool:
    """Whether a kernel for this program is so soon compiled that a single row is worth one without padding."""
    return runs_natively(program) and native.is_all_native(program)


def chunks_of(parts: Iterable[Evidence], shard_rows: Callable[[Evidence], int], shards: int = 1) -> Iterator[Evidence]:
    """The rows of all parts in order, in padded chunks. ``shard_rows`` says of a part how many go on each shard."""
    for rows in regroup(parts, lambda part: shards * shard_rows(part)):
        yield _padded(rows, shards, shard_rows(rows))


def without_skipping(chunk: Evidence) -> Evidence:
    """A chunk of one shard whose loops have a known length, as reverse mode needs. It keeps little of its padding."""
    assert chunk.num_filled is not None
    num_rows = power_of_two_in(2 * int(chunk.num_filled[0]) - 1)
    return replace(chunk.rows(slice(num_rows)), num_filled=None)


def _padded(evidence: Evidence, shards: int, shard_rows: int) -> Evidence:
    """Deals rows out to the shards, and fills each up with rows of weight 0."""

    def dealt(array: np.ndarray) -> np.ndarray:
        require_array("a chunk of rows", (shards * shard_rows, *array.shape[1:]), array.itemsize)
        result = np.zeros((shards, shard_rows, *array.shape[1:]), array.dtype)
        for shard, count in enumerate(filled):
            result[shard, :count] = array[shard::shards]
        return result.reshape(-1, *array.shape[1:])

    filled = np.array([len(range(shard, evidence.num_rows, shards)) for shard in range(shards)], np.int32)
    return replace(evidence, weight=evidence.weight.astype(default_float()), num_filled=filled).map_rows(dealt)
