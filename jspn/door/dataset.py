"""The way of an objective: a kernel's total over a user's rows.

Outside a user's `jit` the rows are checked and streamed in chunks. Inside it they are one chunk.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

import jax
import numpy as np

from jspn.arrays import is_on_cpu
from jspn.data.batch import RowSource, as_batch
from jspn.data.evidence import Evidence, joined
from jspn.data.streams import without_repeats
from jspn.door.observations import as_evidence, streamed_evidence
from jspn.door.rows import is_source
from jspn.door.tracing import has_tracers, is_eager, is_tracing
from jspn.engine.backends import backend
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.program import Program
from jspn.planner.sizes import chosen_sizes, limits
from jspn.runtime.chunks import chunk_rows, chunks_of, without_skipping
from jspn.runtime.devices import SPLIT, mesh_of, on_first_device, place, summed_over, summed_over_own_shards
from jspn.runtime.hosts import sum_over_hosts
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_for
from jspn.runtime.results import added_in_pairs, added_on_host

T = TypeVar("T")


class Total(Protocol):
    """Rows, as the one thing that an objective needs of them."""

    def __call__(self, kernel: Kernel[T], params: Params, hidden: np.ndarray | None = None) -> T:
        """The kernel's result summed over all rows, with the ``hidden`` columns missing."""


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
        total = added_on_host(parts) if self.mesh is None and is_on_cpu() else added_in_pairs(parts)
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
        if self.all_hosts:
            raise NotImplementedError("across processes, a rule cannot apply grad or vmap to evaluate")
        chunks = map(without_skipping, chunks_of(self.checked(), self._shard_rows))
        return added_in_pairs(kernel(program_for(self.circuit, chunk), params, chunk, hidden) for chunk in chunks)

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
        for chunk in chunks_of(parts, self._shard_rows, shards=max(len(self.devices), 1)):
            yield jax.device_put(chunk) if self.mesh is None else place(chunk, self.mesh, SPLIT)


def total_over(circuit: Circuit, rows: RowSource | None, axis_name: Hashable = None) -> Total:
    """Streams concrete rows. Inside a compiled program they are one chunk, perhaps one shard of all."""
    if axis_name is not None or is_tracing(rows):
        return total_over_evidence(circuit, as_evidence(as_batch(rows), circuit.schema), axis_name)
    return Dataset(circuit, rows).total


def total_over_nothing(circuit: Circuit) -> Total:
    """Of the one row that has no cell, whose value is f(1). Training asks at every step, so it is kept."""
    if not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return total_over(circuit, None)
    key = "nothing known", default_float(), chosen_sizes(), backend()
    return circuit.derived(key, lambda: Dataset(circuit, None, keep=True)).total


def total_over_evidence(circuit: Circuit, evidence: Evidence, axis_name: Hashable = None) -> Total:
    def total(kernel: Kernel[T], params: Params, hidden: np.ndarray | None = None) -> T:
        own = summed_over_own_shards(kernel, evidence) if has_tracers(evidence.cells) else kernel
        result = own(program_for(circuit, evidence), params, evidence, hidden)
        return result if axis_name is None else jax.lax.psum(result, axis_name)

    return total
