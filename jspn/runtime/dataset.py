"""Concrete rows, cut into chunks of one fixed size, and a kernel's total over them.

Another number of rows then compiles nothing again, and only a chunk needs to be in memory. A
chunk says how many of its rows are real, and the kernels skip the rest. Totals stay on the device.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.batch import RowSource, as_batch
from jspn.data.evidence import Evidence, joined
from jspn.data.streams import regroup, without_repeats
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.program import Program
from jspn.planner.sizes import chosen_sizes, limits, power_of_two_in
from jspn.runtime.chunks import chunk_rows, padded_chunk
from jspn.runtime.devices import SPLIT, mesh_of, on_first_device, place, summed_over
from jspn.runtime.hosts import sum_over_hosts
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_for
from jspn.tables.observations import streamed_evidence
from jspn.tables.rows import is_source
from jspn.tracing import compiled, is_eager, is_on_cpu

T = TypeVar("T")


class Dataset:
    """Concrete rows: an array, a memory map, or a re-iterable source of batches.

    Args:
        devices: Each chunk is split over these. ``None`` is all of this process.
        keep: Whether many passes will follow. Then rows that fit stay on the devices, with
            repeats merged into weights.
        all_hosts: Whether totals also cover the rows of the other processes.
    """

    def __init__(
        self,
        circuit: Circuit,
        data: RowSource | None,
        devices: Sequence[jax.Device] | None = (),
        keep: bool = False,
        all_hosts: bool = False,
    ) -> None:
        self.circuit, self.data, self.all_hosts = circuit, data, all_hosts
        self.devices = jax.local_devices() if devices is None else list(devices)
        self.mesh = None if self.devices in ([], jax.local_devices()[:1]) else mesh_of(self.devices)
        whole = self._distinct_rows() if keep else None
        self.resident = None if whole is None else list(self._placed([whole]))

    @property
    def spans_devices(self) -> bool:
        """Whether several devices share the rows. The totals are then bound to the first."""
        return self.mesh is not None or self.all_hosts

    def checked(self) -> Iterator[Evidence]:
        """The rows in order, without padding."""
        return streamed_evidence(self.data, self.circuit.schema, limits().chunk_bytes)

    def total(self, kernel: Kernel[T], params: Params, hidden: np.ndarray | None = None) -> T:
        if not is_eager():  # under `grad` or the like
            return self._transformed_total(kernel, params, hidden)
        if self.mesh is not None:
            kernel, params = summed_over(kernel, self.mesh), place(params, self.mesh)
        chunks = self.resident or self._placed(self.checked())
        parts = (kernel(self._program(chunk), params, chunk, hidden) for chunk in chunks)
        total = _added_on_host(parts) if self.mesh is None and is_on_cpu() else _added_up(parts)
        if self.all_hosts:
            return sum_over_hosts(total)
        return total if self.mesh is None else on_first_device(total)

    def _program(self, chunk: Evidence) -> Program:
        program = program_for(self.circuit, chunk)
        if (mesh := self.mesh) is None:
            return program
        key = "program", program.soft is None, default_float(), chosen_sizes(), mesh
        return self.circuit.derived(key, lambda: place(program, mesh))

    def _transformed_total(self, kernel: Kernel[T], params: Params, hidden: np.ndarray | None) -> T:
        """Reverse mode needs loops of known length, so a short chunk is filled up to a power of two instead."""
        if self.all_hosts:
            raise NotImplementedError("across processes, a rule cannot apply grad or vmap to evaluate")

        def of_chunk(rows: Evidence) -> T:
            chunk = replace(padded_chunk(rows, 1, power_of_two_in(2 * rows.num_rows - 1)), num_filled=None)
            return kernel(program_for(self.circuit, chunk), params, chunk, hidden)

        return _added_up(map(of_chunk, regroup(self.checked(), self._shard_rows)))

    def _distinct_rows(self) -> Evidence | None:
        """All rows with repeats merged, unless they are many, or were given in a form for streaming."""
        if is_source(self.data, self.circuit.variables) or isinstance(as_batch(self.data).x, np.memmap):
            return None
        held, size, room = [], 0, limits().resident_bytes
        for part in self.checked():
            held.append(part)
            if (size := size + part.nbytes) > room:
                held = [without_repeats(joined(held))]
                if (size := held[0].nbytes) > room * 0.75:
                    return None
        return without_repeats(joined(held))

    def _shard_rows(self, rows: Evidence) -> int:
        return chunk_rows(self.circuit, rows.log_potentials is not None)

    def _placed(self, parts: Iterable[Evidence]) -> Iterator[Evidence]:
        shards = max(len(self.devices), 1)
        for rows in regroup(parts, lambda part: shards * self._shard_rows(part)):
            chunk = padded_chunk(rows, shards, self._shard_rows(rows))
            yield jax.device_put(chunk) if self.mesh is None else place(chunk, self.mesh, SPLIT)


def _added_on_host(parts: Iterator[T]) -> T:
    """In double precision. NumPy reads a CPU's arrays where they lie, and has nothing to compile."""
    first, total = next(parts), None
    for part in parts:
        total = total or jax.tree.map(lambda leaf: np.array(leaf, float), [first])
        jax.tree.map(lambda whole, own: np.add(whole, np.asarray(own), out=whole), total, [part])
    if total is None:
        return first
    return jax.device_put(jax.tree.map(lambda like, whole: whole.astype(like.dtype), first, total[0]))


def _added_up(parts: Iterator[T]) -> T:
    """In pairs, then pairs of pairs, and so on, so that the rounding error hardly grows with their number."""
    sums: list[tuple[int, T]] = []  # how many parts each has, in falling order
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
def _add(total: T, part: T, counts: bool) -> T:
    return jax.tree.map(lambda left, right: left + jnp.where(counts, right, 0), total, part)
