"""Concrete rows, cut into chunks of one fixed size, and a kernel's total over them.

Another number of rows then compiles nothing again, and only a chunk needs to be in memory. A
chunk says how many of its rows are real, and the kernels skip the rest. Totals stay on the device.
"""

import math
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.batch import Batch, RowSource, as_batch, is_soft
from jspn.data.chunk import Chunk
from jspn.data.streams import checked_chunks, join, merge_repeats, regroup
from jspn.engine import standard
from jspn.engine.chunks import padded_chunk, rows_in_a_chunk
from jspn.engine.devices import SPLIT, Kernel, mesh_of, on_first_device, place, summed_over
from jspn.engine.hosts import sum_over_hosts
from jspn.engine.planner.layout import plan_of
from jspn.engine.sizes import chosen_sizes, limits, power_of_two_in
from jspn.engine.soft import soft_total
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, is_eager
from jspn.model.params import Params, default_float, precision_of
from jspn.model.softening import softened
from jspn.tables.rows import batches_of, is_source


class Dataset:
    """Concrete rows: an array, a memory map, or a re-iterable source of batches.

    For soft evidence, ``circuit`` becomes the wide one that the chunks are for, and ``given`` is the first.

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
        self.given, self.soft = circuit, softened(circuit) if is_soft(data) else None
        if self.soft is not None:
            circuit, data = self.soft.wide.circuit, self.soft.rows(data)
        self.circuit, self.data, self.all_hosts = circuit, data, all_hosts
        whole = self._distinct_rows() if keep else None
        may_be_small = not devices and not all_hosts and not is_source(data)
        self.is_standard = may_be_small and standard.is_small_work(circuit, _num_rows(whole or data), keep)
        self.devices = [] if self.is_standard else jax.local_devices() if devices is None else list(devices)
        self.mesh = None if self.devices in ([], jax.local_devices()[:1]) else mesh_of(self.devices)
        self.resident = None if whole is None else list(self._placed([whole]))

    @property
    def spans_devices(self) -> bool:
        """Its totals are then bound to the first device."""
        return self.mesh is not None or self.all_hosts

    def checked(self) -> Iterator[Chunk]:
        """The rows in order, without padding."""
        batches = batches_of(self.data, self.circuit.variables)
        return checked_chunks(self.circuit.schema, batches, rows_in_a_chunk(self.circuit), default_float())

    def total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None = None) -> Any:
        return (self._total if self.soft is None else partial(soft_total, self.soft, self._total))(
            kernel, params, hidden
        )

    def _total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None) -> Any:
        if not is_eager():  # under `grad` or the like
            return self._transformed_total(kernel, params, hidden)
        plan, chunks = plan_of(self.circuit, self.is_standard), self.resident or self._placed(self.checked())
        if self.is_standard:
            padded, hidden = standard.padded_params(params), jax.tree.map(standard.padded_columns, hidden)
            parts = [kernel(plan, padded, replace(chunk, hidden=hidden)) for chunk in chunks]
            return standard.total_of_parts(self.circuit, parts, precision_of(params))
        if (mesh := self.mesh) is not None:
            plan = self.circuit.derived(("plan", default_float(), chosen_sizes(), mesh), lambda: place(plan, mesh))
            kernel, params = summed_over(kernel, mesh), place(params, mesh)
        total = _added_up(kernel(plan, params, replace(chunk, hidden=hidden)) for chunk in chunks)
        if self.all_hosts:
            return sum_over_hosts(total)
        return total if mesh is None else on_first_device(total)

    def _transformed_total(self, kernel: Kernel, params: Params, hidden: np.ndarray | None) -> Any:
        """Reverse mode needs loops of known length, so a short chunk is filled up to a power of two instead."""
        if self.all_hosts:
            raise NotImplementedError("across processes, a rule cannot apply grad or vmap to evaluate")

        def of_chunk(chunk: Chunk) -> Any:
            chunk = padded_chunk(chunk, 1, power_of_two_in(2 * len(chunk.x) - 1), is_standard=False)
            return kernel(plan_of(self.circuit), params, replace(chunk, hidden=hidden, count=None))

        return _added_up(map(of_chunk, regroup(self.checked(), rows_in_a_chunk(self.circuit))))

    def _distinct_rows(self) -> Chunk | None:
        """All rows with repeats merged, unless they are many, or were given in a form for streaming."""
        if is_source(self.data) or isinstance(as_batch(self.data).x, np.memmap):
            return None
        held, size, room = [], 0, limits().resident_bytes
        for chunk in self.checked():
            held.append(chunk)
            if (size := size + chunk.nbytes) > room:
                held = [_merged(held)]
                if (size := held[0].nbytes) > room * 0.75:
                    return None
        return _merged(held)

    def _placed(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        shards = max(len(self.devices), 1)
        shard_rows = standard.CHUNK_ROWS if self.is_standard else rows_in_a_chunk(self.circuit)
        for chunk in regroup(chunks, shards * shard_rows):
            chunk = padded_chunk(chunk, shards, shard_rows, self.is_standard)
            if self.mesh is not None:
                yield place(chunk, self.mesh, SPLIT)
            else:
                yield chunk if self.is_standard else jax.device_put(chunk)


def _num_rows(rows: Any) -> int:
    x = rows.x if isinstance(rows, Batch | Chunk) else rows
    shape = getattr(x, "shape", None) or (len(x) if isinstance(x, Sized) else 1,)
    return math.prod(shape[:-1]) if len(shape) > 2 else int(shape[0])


def _merged(chunks: list[Chunk]) -> Chunk:
    whole = join(chunks)
    return Chunk(*merge_repeats(whole.x, whole.weight))


def _added_up(parts: Iterator[Any]) -> Any:
    """In pairs, then pairs of pairs, and so on, so that the rounding error hardly grows with their number."""
    sums: list[tuple[int, Any]] = []  # how many parts each has, in falling order
    for part in parts:
        count = 1
        if sums:  # this part is under way, so reading the next overlaps with it; but chunks must not pile up
            jax.block_until_ready(sums[-1][1])
        while sums and sums[-1][0] == count:
            count, part = 2 * count, _add(sums.pop()[1], part, True)
        sums.append((count, part))
    total = sums.pop()[1]
    total = _add(total, total, False)  # adds nothing, so that a second chunk will find this compiled
    for _, earlier in reversed(sums):
        total = _add(total, earlier, True)
    return total


@compiled()
def _add(total: Any, part: Any, counts: bool) -> Any:
    return jax.tree.map(lambda left, right: left + jnp.where(counts, right, 0), total, part)
