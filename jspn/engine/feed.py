"""Brings rows to the kernels.

Inside a user's `jit`, rows go in as they are. Outside, they are checked and cut into chunks of
one fixed size, so that another number of rows compiles nothing again, and only a chunk needs to be
in memory. Small work has a size of its own. A chunk says how many of its rows are real, and the
kernels skip the rest.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from typing import Any, Protocol

import jax
import numpy as np

from jspn.data.batch import Batch, Rows, RowSource, as_batch
from jspn.data.chunk import Chunk
from jspn.data.streams import checked_chunks, join, merge_repeats, regroup
from jspn.engine import standard
from jspn.engine.chunks import one_chunk, padded_chunk, rows_in_a_chunk
from jspn.engine.devices import Kernel, mesh_of, over_devices, place, place_chunk, sum_over_hosts
from jspn.engine.planner.layout import plan_of
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers, is_eager, is_tracing
from jspn.model.params import Params, check, default_float
from jspn.tables.rows import as_matrix, batches_of, is_source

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


class Dataset:
    """Concrete rows: an array, a memory map, or a re-iterable source of batches.

    Args:
        devices: Each chunk is split over these. ``None`` is all of this process, unless the work is small.
        keep: Whether many passes will follow. Then rows that fit stay on the devices, with
            repeats merged into weights.
        all_hosts: Whether totals also cover the rows of the other processes.
    """

    def __init__(
        self,
        circuit: Circuit,
        data: RowSource,
        devices: Sequence[Any] | None = (),
        keep: bool = False,
        all_hosts: bool = False,
    ) -> None:
        self.circuit, self.data, self.all_hosts = circuit, data, all_hosts
        self.storage = circuit.schema.storage(default_float())
        whole = self._distinct_rows() if keep else None
        is_small = (
            not devices and not is_source(data) and standard.is_small_work(circuit, _num_rows(whole or data), keep)
        )
        devices = [] if is_small else jax.local_devices() if devices is None else list(devices)
        self.is_standard, self.shards = is_small, max(len(devices), 1)
        self.mesh = None if devices in ([], jax.local_devices()[:1]) else mesh_of(devices)
        self.resident: list[Chunk] | None = None
        if whole is not None:
            self.resident = [self._placed(chunk) for chunk in self._padded([whole])]

    def checked(self) -> Iterator[Chunk]:
        """The rows in order, without padding."""
        batches = batches_of(self.data, self.circuit.variables)
        return checked_chunks(self.circuit.schema, batches, rows_in_a_chunk(self.circuit), default_float())

    def total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        if self.all_hosts and has_tracers(params):
            raise NotImplementedError("across processes, a rule cannot apply grad or vmap to evaluate")
        is_transformed = not is_eager() if self.is_standard else self.mesh is not None and has_tracers(params)
        if is_transformed:  # by a rule that applies `grad` or the like to `evaluate`
            return Dataset(self.circuit, self.data).total(kernel, params, hidden)
        plan, placed = plan_of(self.circuit, self.is_standard), params
        if (mesh := self.mesh) is not None:
            plan = self.circuit.derived(("plan", default_float(), mesh), lambda: place(plan, mesh))
            kernel, placed = over_devices(kernel, mesh), place(params, mesh)
        if self.is_standard:
            placed, hidden = standard.padded_params(params), jax.tree.map(standard.padded_columns, hidden)

        chunks = map(self._placed, self._padded(self.checked())) if self.resident is None else self.resident
        total = _added_up(kernel(plan, placed, replace(chunk, hidden=hidden)) for chunk in chunks)
        if has_tracers(total):
            return total
        total = jax.tree.map(np.asarray, total)
        total = standard.without_padding(self.circuit, total) if self.is_standard else total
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

    def _padded(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        shard_rows = standard.CHUNK_ROWS if self.is_standard else rows_in_a_chunk(self.circuit)
        for chunk in regroup(chunks, self.shards * shard_rows):
            yield padded_chunk(chunk, self.shards, shard_rows, self.is_standard)

    def _placed(self, chunk: Chunk) -> Chunk:
        if self.mesh is not None:
            return place_chunk(chunk, self.mesh)
        return chunk if self.is_standard or is_tracing() else jax.device_put(chunk)


def _num_rows(rows: Any) -> int:
    x = rows.x if isinstance(rows, Batch | Chunk) else rows
    shape = getattr(x, "shape", None) or (len(x) if isinstance(x, Sized) else 1,)
    return int(shape[0])


def _added_up(parts: Iterator[Any]) -> Any:
    """In float64. A part is read only once the next is started, so that reading rows overlaps with work."""

    def add(total: Any, part: Any) -> Any:
        return total + part if has_tracers(total, part) else np.add(np.asarray(total), np.asarray(part), dtype=float)

    total, running = next(parts), None
    for started in parts:
        total = jax.block_until_ready(total) if running is None else jax.tree.map(add, total, running)
        running = started
    return total if running is None else jax.tree.map(add, total, running)


def _merged(chunks: list[Chunk]) -> Chunk:
    whole = join(chunks)
    return Chunk(*merge_repeats(whole.x, whole.weight))


def map_rows(
    circuit: Circuit, params: Params, rows: Rows, kernel: Any, *arguments: Any, key: Any = None, width: int = 1
) -> tuple[Any, bool]:
    """``kernel(plan, params, rows, *arguments)`` for each row, and whether there was a single row.

    A ``key`` becomes a further argument. ``width`` is how many numbers a row's result has. Where
    nothing is traced, the results are NumPy arrays, whose later axes a standard plan may have padded.
    """
    check(circuit, params)
    x: Any = as_batch(rows).x
    x, single = (x, False) if isinstance(x, Chunk) else as_matrix(rows, circuit.variables)
    if is_tracing(params, x, arguments, key):
        keys = [] if key is None else [key]
        return kernel(plan_of(circuit), params, one_chunk(circuit, Batch(x)), *arguments, *keys), single

    is_standard = width <= RESULT_CELLS // standard.CHUNK_ROWS and standard.is_small_work(circuit, len(x))
    if is_standard:
        size, params = standard.CHUNK_ROWS, standard.padded_params(params)
    else:
        size = 1 if single and width > 1 else min(rows_in_a_chunk(circuit), 1 << (RESULT_CELLS // width).bit_length())
    plan, joined = plan_of(circuit, is_standard), None
    for index, chunk in enumerate(checked_chunks(circuit.schema, [Batch(x)], size, default_float())):
        keys = [] if key is None else [jax.random.fold_in(key, index)]
        result = kernel(plan, params, padded_chunk(chunk, 1, size, is_standard), *arguments, *keys)
        parts, structure = jax.tree.flatten(result)
        joined = joined or [np.empty((len(x), *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[index * size : (index + 1) * size] = np.asarray(part)[: len(chunk.x)]
    return jax.tree.unflatten(structure, joined or []), single
