"""Chunks of one fixed size, so that another number of rows compiles nothing again."""

from dataclasses import replace

import numpy as np

from jspn.data.evidence import Evidence
from jspn.engine.backends import runs_natively
from jspn.engine.native import sizes as native
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import default_float
from jspn.planner.sizes import chosen_sizes, rows_in_a_chunk
from jspn.runtime.programs import program_of


def chunk_rows(circuit: Circuit, is_soft: bool, width: int = 1) -> int:
    """The number of rows that each device gets in one call, if a row's answer has ``width`` numbers."""
    program = program_of(circuit, is_soft)
    rows = rows_in_a_chunk(circuit.schema.row_bytes(is_soft), program.tile)
    if runs_natively(program) and chosen_sizes().chunk is None:
        return min(rows, native.rows_in_a_chunk(program, circuit.num_weights, width))
    return rows


def compiles_at_once(circuit: Circuit, is_soft: bool = False) -> bool:
    """Whether a kernel for this circuit is so soon compiled that a single row is worth one without padding."""
    return runs_natively(program := program_of(circuit, is_soft)) and native.is_all_native(program)


def padded_chunk(evidence: Evidence, shards: int, shard_rows: int) -> Evidence:
    """Deals concrete rows out to the shards, and fills each up with rows of weight 0."""

    def dealt(array: np.ndarray) -> np.ndarray:
        require_array("a chunk of rows", (shards * shard_rows, *array.shape[1:]), array.itemsize)
        result = np.zeros((shards, shard_rows, *array.shape[1:]), array.dtype)
        for shard, count in enumerate(filled):
            result[shard, :count] = array[shard::shards]
        return result.reshape(-1, *array.shape[1:])

    filled = np.array([len(range(shard, evidence.num_rows, shards)) for shard in range(shards)], np.int32)
    return replace(evidence, weight=evidence.weight.astype(default_float()), num_filled=filled).map_rows(dealt)
