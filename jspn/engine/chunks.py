"""Makes chunks: of all rows inside a compiled program, and of one fixed size outside it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jspn.data.batch import Rows, as_batch, is_soft
from jspn.data.checks import encode_cells, row_weights
from jspn.data.chunk import Chunk
from jspn.engine.planner.padding import STANDARD
from jspn.engine.sizes import chosen_sizes, limits, power_of_two_in
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import default_float
from jspn.model.softening import softened
from jspn.tables.rows import flat_batch


def one_chunk(circuit: Circuit, rows: Rows) -> Chunk:
    """All rows as one argument, checked as far as they are concrete."""
    batch, schema, dtype = as_batch(rows), circuit.schema, default_float()
    if is_soft(batch):
        soft = softened(circuit)
        return replace(one_chunk(soft.wide.circuit, soft.rows(batch)), is_soft=True)
    if isinstance(batch.x, Chunk):
        return batch.x if batch.weight is None else replace(batch.x, weight=batch.weight)
    x, given = flat_batch(batch, circuit.variables)
    given = None if given is None else row_weights(given, x.shape[0])
    weight = jnp.ones(x.shape[0], dtype) if given is None else jnp.asarray(given, dtype)
    if not has_tracers(x, given) or (not has_tracers(x) and (schema.offset.any() or schema.bins)):
        return Chunk(encode_cells(schema, x, dtype, None if has_tracers(given) else given), weight)
    if schema.offset.any():  # in two parts, since one float32 cannot hold the offset
        coarse = schema.offset.astype(dtype)
        x = (x.astype(dtype) - coarse[None]) - (schema.offset - coarse).astype(dtype)[None]
    if schema.bins:
        x = jnp.hstack(schema.binned(x))
    return Chunk(x, weight, encoded=False)


def rows_in_a_chunk(circuit: Circuit) -> int:
    """For each device."""
    row_bytes = circuit.schema.width * circuit.schema.storage(default_float()).itemsize
    rows = np.clip(limits().chunk_bytes // row_bytes, 256, limits().chunk_rows)
    return chosen_sizes().chunk or max(power_of_two_in(rows), chosen_sizes().tile or 0)


def padded_chunk(chunk: Chunk, shards: int, shard_rows: int, is_standard: bool) -> Chunk:
    """Deals the rows out to the shards, and fills each up."""
    columns = chunk.x.shape[1]
    require_array("a chunk of rows", (shards * shard_rows, columns), chunk.x.itemsize)
    x = np.zeros((shards, shard_rows, STANDARD.variables if is_standard else columns), chunk.x.dtype)
    weight, count = np.zeros((shards, shard_rows), default_float()), np.zeros(shards, np.int32)
    for shard in range(shards):
        own = chunk.rows(slice(shard, None, shards))
        count[shard] = len(own.x)
        x[shard, : len(own.x), :columns] = own.x
        weight[shard, : len(own.x)] = own.weight
    return Chunk(x.reshape(-1, x.shape[2]), weight.ravel(), count=count)
