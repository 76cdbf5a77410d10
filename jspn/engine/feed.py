"""Brings rows to the kernels.

Inside a user's `jit`, rows go in as they are. Outside, they are checked and cut into chunks of
one fixed size, so that no number of rows compiles anything again, and only a chunk needs to be in
memory. A chunk says how many of its rows are real, and the kernels skip the rest.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.batch import Batch, Rows, RowSource, as_batch
from jspn.data.checks import encode_cells, row_weights
from jspn.data.chunk import Chunk
from jspn.data.streams import checked_chunks, join, merge_repeats, regroup
from jspn.engine.devices import Kernel, mesh_of, over_devices, place, place_chunk, sum_over_hosts
from jspn.engine.planner.layout import plan_of
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers, is_tracing
from jspn.model.params import Params, check, default_float
from jspn.tables.rows import as_matrix, batches_of, is_source

CHUNK_BYTES, MAX_CHUNK_ROWS = 2**22, 8192  # for each device
RESULT_CELLS = 2**21  # bounds a chunk whose rows each have a large result
RESIDENT_BYTES = 2**25  # distinct rows that take more than this are read again in every pass


class Total(Protocol):
    """Rows, as the one thing that an objective needs of them."""

    def __call__(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        """The kernel's result summed over all rows, with the ``hidden`` columns missing."""


def total_over(circuit: Circuit, rows: RowSource, axis_name: Any = None) -> Total:
    """Streams concrete rows. Inside a compiled program they are one chunk, perhaps one shard of all."""
    if axis_name is not None or is_tracing(rows):
        return total_over_chunk(circuit, one_chunk(circuit, as_batch(rows)), axis_name)
    return Dataset(circuit, rows).total


def total_over_chunk(circuit: Circuit, chunk: Chunk, axis_name: Any = None) -> Total:
    def total(kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        result = kernel(plan_of(circuit), params, replace(chunk, hidden=hidden))
        return result if axis_name is None else jax.lax.psum(result, axis_name)

    return total


def one_chunk(circuit: Circuit, rows: Rows) -> Chunk:
    """All rows as one argument, checked as far as they are concrete."""
    batch, schema, dtype = as_batch(rows), circuit.schema, default_float()
    if isinstance(batch.x, Chunk):
        return batch.x if batch.weight is None else replace(batch.x, weight=batch.weight)
    x, _ = as_matrix(batch, circuit.variables)
    weight = row_weights(batch.weight, len(x))
    known_weight = None if has_tracers(weight) else weight
    weight = jnp.ones(len(x), dtype) if batch.weight is None else jnp.asarray(weight, dtype)
    if not has_tracers(x) and (known_weight is not None or schema.offset.any()):
        return Chunk(encode_cells(schema, x, dtype, known_weight), weight)
    if schema.offset.any():  # in two parts, since one float32 cannot hold the offset
        coarse = schema.offset.astype(dtype)
        x = (x - coarse[None]) - (schema.offset - coarse).astype(dtype)[None]
    return Chunk(x, weight, encoded=False)


class Dataset:
    """Concrete rows: an array, a memory map, or a re-iterable source of batches.

    Args:
        devices: Each chunk is split over these.
        keep: Whether many passes will follow. Then rows that fit stay on the devices, with
            repeats merged into weights.
        all_hosts: Whether totals also cover the rows of the other processes.
    """

    def __init__(
        self,
        circuit: Circuit,
        data: RowSource,
        devices: Sequence[Any] = (),
        keep: bool = False,
        all_hosts: bool = False,
    ) -> None:
        self.circuit, self.data, self.all_hosts = circuit, data, all_hosts
        self.mesh = None if list(devices) in ([], jax.local_devices()[:1]) else mesh_of(devices)
        self.shards = max(len(devices), 1)
        self.storage = circuit.schema.storage(default_float())
        rows = max(CHUNK_BYTES // (circuit.num_variables * self.storage.itemsize), 256)
        self.shard_rows = min(1 << (rows.bit_length() - 1), MAX_CHUNK_ROWS)
        self.resident: list[Chunk] | None = None
        if keep and (whole := self._distinct_rows()) is not None:
            chunks = self._padded([whole])
            self.resident = [
                jax.device_put(rows) if self.mesh is None else place_chunk(rows, self.mesh) for rows in chunks
            ]

    def checked(self) -> Iterator[Chunk]:
        """The rows in order, without padding."""
        batches = batches_of(self.data, self.circuit.variables)
        return checked_chunks(self.circuit.schema, batches, self.shards * self.shard_rows, default_float())

    def chunks(self) -> Iterable[Chunk]:
        return self._padded(self.checked()) if self.resident is None else self.resident

    def total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        if self.all_hosts and has_tracers(params):
            raise NotImplementedError("across processes, a rule cannot apply grad or vmap to evaluate")
        if self.mesh is not None and has_tracers(params):  # a rule that transforms `evaluate`
            return Dataset(self.circuit, self.data).total(kernel, params, hidden)
        plan, placed = plan_of(self.circuit), params
        if (mesh := self.mesh) is not None:
            plan = self.circuit.derived(("plan", default_float(), mesh), lambda: place(plan, mesh))
            kernel, placed = over_devices(kernel, mesh), place(params, mesh)

        def add(total: Any, part: Any) -> Any:
            part = part if has_tracers(part) else jax.tree.map(lambda leaf: np.asarray(leaf, float), part)
            return part if total is None else jax.tree.map(lambda a, b: a + b, total, part)

        total = running = None
        for rows in self.chunks():
            if mesh is not None:
                rows = place_chunk(rows, mesh)
            started = kernel(plan, placed, replace(rows, hidden=hidden))
            # Waiting for the chunk before lets reading overlap with work, and no more than that.
            total, running = total if running is None else add(total, running), started
        total = add(total, running)
        if has_tracers(total):
            return total
        total = sum_over_hosts(total) if self.all_hosts else total
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, params.log_weights.dtype), total))

    def _distinct_rows(self) -> Chunk | None:
        """All rows with repeats merged, unless they are many, or were given in a form for streaming."""
        if is_source(self.data) or isinstance(as_batch(self.data).x, np.memmap):
            return None
        held, size = [], 0
        for chunk in self.checked():
            held.append(chunk)
            if (size := size + chunk.nbytes) > RESIDENT_BYTES:
                held = [_merged(held)]
                if (size := held[0].nbytes) > RESIDENT_BYTES * 0.75:
                    return None
        return _merged(held)

    def _padded(self, source: Iterable[Chunk]) -> Iterator[Chunk]:
        columns = self.circuit.num_variables
        for chunk in regroup(source, self.shards * self.shard_rows):
            x = np.zeros((self.shards, self.shard_rows, columns), self.storage)
            weight, count = np.zeros(x.shape[:2], default_float()), np.zeros(self.shards, np.int32)
            for shard in range(self.shards):
                count[shard] = len(chunk.x[shard :: self.shards])
                x[shard, : count[shard]] = chunk.x[shard :: self.shards]
                weight[shard, : count[shard]] = chunk.weight[shard :: self.shards]
            yield Chunk(x.reshape(-1, columns), weight.ravel(), count=count)


def _merged(chunks: list[Chunk]) -> Chunk:
    whole = join(chunks)
    return Chunk(*merge_repeats(whole.x, whole.weight))


def map_rows(
    circuit: Circuit, params: Params, rows: Rows, kernel: Any, *arguments: Any, key: Any = None, width: int = 1
) -> tuple[Any, bool]:
    """``kernel(plan, params, rows, *arguments)`` for each row, and whether there was a single row.

    A ``key`` becomes a further argument. ``width`` is how many numbers a row's result has. Where
    nothing is traced, the results are NumPy arrays.
    """
    check(circuit, params)
    x: Any = as_batch(rows).x
    x, single = (x, False) if isinstance(x, Chunk) else as_matrix(rows, circuit.variables)
    if is_tracing(params, x, arguments, key):
        return kernel(
            plan_of(circuit), params, one_chunk(circuit, Batch(x)), *arguments, *([] if key is None else [key])
        ), single
    dataset, joined, start = Dataset(circuit, x), None, 0
    dataset.shard_rows = (
        1 if single and width > 1 else min(dataset.shard_rows, 1 << (RESULT_CELLS // width).bit_length())
    )
    for index, chunk in enumerate(dataset.chunks()):
        keys = [] if key is None else [jax.random.fold_in(key, index)]
        parts, structure = jax.tree.flatten(kernel(plan_of(circuit), params, chunk, *arguments, *keys))
        joined = joined or [np.empty((len(x), *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[start : start + chunk.count[0]] = np.asarray(part)[: chunk.count[0]]
        start += int(chunk.count[0])
    return jax.tree.unflatten(structure, joined or []), single
