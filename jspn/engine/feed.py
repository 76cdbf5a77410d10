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

from jspn.data.batch import Batch, Centred, as_batch
from jspn.data.schema import check_weight_shape, check_weights
from jspn.data.sources import Piece, is_source, join, merge_repeats, pieces, regroup
from jspn.engine.devices import ROWS, Kernel, mesh_of, over_devices, place, sum_over_hosts
from jspn.engine.planner.layout import plan_of
from jspn.engine.tiles import Rows
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers, is_tracing
from jspn.model.params import Params, check_shapes, check_values, default_float

CHUNK_BYTES, MAX_CHUNK_ROWS = 2**22, 8192  # for each device
RESULT_CELLS = 2**21  # bounds a chunk whose rows each have a large result
RESIDENT_BYTES = 2**25  # distinct rows that take more than this are read again in every pass


class Feed(Protocol):
    def total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        """The kernel's result summed over all rows, with the ``hidden`` columns missing."""


def feed(circuit: Circuit, params: Params | None, batch: Any, axis_name: Any = None) -> Feed:
    """Checks a public function's arguments, as far as they are concrete."""
    if params is not None:
        check(circuit, params)
    if axis_name is not None or is_tracing(batch):
        return Staged(circuit, stage(circuit, as_batch(batch)), axis_name)
    return Dataset(circuit, batch)


def check(circuit: Circuit, params: Params) -> None:
    check_shapes(circuit, params)
    if not has_tracers(params):
        check_values(circuit, params)


def stage(circuit: Circuit, batch: Batch) -> Rows:
    """All rows as one argument."""
    schema, dtype = circuit.schema, default_float()
    if isinstance(batch.x, Centred):
        return Rows(batch.x.x, batch.weight, np.zeros(len(schema), bool), encoded=True)
    x, single = schema.matrix(batch.x)
    weight = np.ones(len(x), dtype) if batch.weight is None else batch.weight
    weight = weight if has_tracers(weight) else np.asarray(weight, float)
    weight = weight[None] if single and weight.ndim == 0 else weight
    check_weight_shape(weight, len(x))
    known_weight = None if has_tracers(weight) else weight
    if known_weight is not None:
        check_weights(known_weight)
    weight = jnp.ones(len(x), dtype) if batch.weight is None else jnp.asarray(weight, dtype)
    visible = np.zeros(len(schema), bool)
    if not has_tracers(x) and (known_weight is not None or schema.offset.any()):
        return Rows(schema.encode(x, dtype, known_weight), weight, visible, encoded=True)
    if schema.offset.any():  # in two parts, since one float32 cannot hold the offset
        coarse = schema.offset.astype(dtype)
        x = (x - coarse[None]) - (schema.offset - coarse).astype(dtype)[None]
    return Rows(x, weight, visible)


class Staged:
    """Rows inside a compiled program, perhaps one shard of them."""

    def __init__(self, circuit: Circuit, rows: Rows, axis_name: Any = None) -> None:
        self.circuit, self.rows, self.axis_name = circuit, rows, axis_name

    def total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        result = kernel(
            plan_of(self.circuit), params, self.rows if hidden is None else replace(self.rows, hidden=hidden)
        )
        return result if self.axis_name is None else jax.lax.psum(result, self.axis_name)


class Dataset:
    """Concrete rows: an array, a memory map, or a re-iterable source of batches.

    Args:
        devices: Each chunk is split over these.
        keep: Whether many passes will follow. Then rows that fit stay on the devices, with
            repeats merged into weights.
        all_hosts: Whether totals also cover the rows of the other processes.
    """

    def __init__(
        self, circuit: Circuit, data: Any, devices: Sequence[Any] = (), keep: bool = False, all_hosts: bool = False
    ) -> None:
        self.circuit, self.data, self.all_hosts = circuit, data, all_hosts
        self.mesh = None if list(devices) in ([], jax.local_devices()[:1]) else mesh_of(devices)
        self.shards = max(len(devices), 1)
        self.storage = circuit.schema.storage(default_float())
        rows = max(CHUNK_BYTES // (circuit.num_variables * self.storage.itemsize), 256)
        self.shard_rows = min(1 << (rows.bit_length() - 1), MAX_CHUNK_ROWS)
        self.resident: list[Rows] | None = None
        if keep and (whole := self._distinct_rows()) is not None:
            chunks = self._chunks([whole])
            self.resident = [
                jax.device_put(rows) if self.mesh is None else place(rows, self.mesh, ROWS) for rows in chunks
            ]

    def pieces(self) -> Iterator[Piece]:
        """The checked rows, in order."""
        return pieces(self.circuit.schema, self.data, self.shards * self.shard_rows, default_float())

    def chunks(self) -> Iterable[Rows]:
        return self._chunks(self.pieces()) if self.resident is None else self.resident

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
                rows = place(rows, mesh, ROWS)
            started = kernel(plan, placed, rows if hidden is None else replace(rows, hidden=hidden))
            # Waiting for the chunk before lets reading overlap with work, and no more than that.
            total, running = total if running is None else add(total, running), started
        total = add(total, running)
        if has_tracers(total):
            return total
        total = sum_over_hosts(total) if self.all_hosts else total
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, params.log_weights.dtype), total))

    def _distinct_rows(self) -> Piece | None:
        """All rows with repeats merged, unless they are many, or were given in a form for streaming."""
        if is_source(self.data) or isinstance(as_batch(self.data).x, np.memmap):
            return None
        held, size = [], 0
        for piece in self.pieces():
            held.append(piece)
            if (size := size + piece.nbytes) > RESIDENT_BYTES:
                held = [merge_repeats(join(held))]
                if (size := held[0].nbytes) > RESIDENT_BYTES * 0.75:
                    return None
        return merge_repeats(join(held))

    def _chunks(self, source: Iterable[Piece]) -> Iterator[Rows]:
        columns = self.circuit.num_variables
        for piece in regroup(source, self.shards * self.shard_rows):
            x = np.zeros((self.shards, self.shard_rows, columns), self.storage)
            weight, count = np.zeros(x.shape[:2], default_float()), np.zeros(self.shards, np.int32)
            for shard in range(self.shards):
                count[shard] = len(piece.x[shard :: self.shards])
                x[shard, : count[shard]] = piece.x[shard :: self.shards]
                weight[shard, : count[shard]] = piece.weight[shard :: self.shards]
            yield Rows(x.reshape(-1, columns), weight.ravel(), np.zeros(columns, bool), count, encoded=True)


def map_rows(
    circuit: Circuit, params: Params, x: Any, kernel: Any, *arguments: Any, key: Any = None, width: int = 1
) -> tuple[Any, bool]:
    """``kernel(plan, params, rows, *arguments)`` for each row, and whether ``x`` was a single row.

    A ``key`` becomes a further argument. ``width`` is how many numbers a row's result has. Where
    nothing is traced, the results are NumPy arrays.
    """
    check(circuit, params)
    batch = as_batch(x)
    x, single = (batch.x, False) if isinstance(batch.x, Centred) else circuit.schema.matrix(batch.x)
    if is_tracing(params, x, arguments, key):
        rows = stage(circuit, Batch(x, batch.weight if isinstance(x, Centred) else None))
        return kernel(plan_of(circuit), params, rows, *arguments, *([] if key is None else [key])), single
    dataset, joined, start = Dataset(circuit, x), None, 0
    dataset.shard_rows = (
        1 if single and width > 1 else min(dataset.shard_rows, 1 << (RESULT_CELLS // width).bit_length())
    )
    for index, rows in enumerate(dataset.chunks()):
        keys = [] if key is None else [jax.random.fold_in(key, index)]
        parts, structure = jax.tree.flatten(kernel(plan_of(circuit), params, rows, *arguments, *keys))
        joined = joined or [np.empty((len(x), *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[start : start + rows.count[0]] = np.asarray(part)[: rows.count[0]]
        start += int(rows.count[0])
    return jax.tree.unflatten(structure, joined or []), single
