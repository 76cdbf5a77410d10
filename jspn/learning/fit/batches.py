"""Deals the rows of an epoch into mini-batches, and gathers those on the devices.

Rows are shuffled a *window* at a time: as many as may stay on a device. If that is all of them,
they are sent once, and an epoch sends only their order.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jspn.data.batch import Batch
from jspn.data.evidence import Evidence
from jspn.data.streams import regroup
from jspn.door.dataset import Dataset
from jspn.engine.indexing import take
from jspn.graph.ragged import offsets_of
from jspn.model.params import default_float
from jspn.planner.padding import padded
from jspn.planner.sizes import limits
from jspn.runtime.devices import AXIS, mesh_of, place
from jspn.runtime.hosts import from_shards, mesh_of_all_hosts, of_each_host

MAX_STACK, STACK_BYTES = 16, 2**24  # of the mini-batches for one compiled call
STACKED = PartitionSpec(None, AXIS)


class Window(NamedTuple):
    rows: Evidence  # this process's, whole on each of its devices
    weight: np.ndarray  # of the rows of all processes, in their order
    offsets: np.ndarray  # (processes + 1,): where each one's rows start


class Deal(NamedTuple):
    """The rows of each mini-batch and their weights, both as (batches, rows in a batch). Padding has weight 0."""

    row: np.ndarray
    weight: np.ndarray


class MiniBatches:
    def __init__(self, data: Dataset, batch_size: int | None) -> None:
        self.data, self.batch_size = data, batch_size
        devices = data.devices or jax.local_devices()[:1]
        self.own_mesh = mesh_of(devices) if data.spans_devices else None
        self.mesh = mesh_of_all_hosts(devices) if data.all_hosts else self.own_mesh
        sharding = None if self.own_mesh is None else NamedSharding(self.own_mesh, STACKED)
        self.gather, self.shard_rows = jax.jit(self._gather, out_shardings=sharding), 0

        total_weight, num_rows, self.kept = 0.0, 0, None
        for index, window in enumerate(self._windows()):
            total_weight, num_rows = total_weight + window.weight.sum(), num_rows + int(np.count_nonzero(window.weight))
            self.kept = None if index else [window]
        self.mean_weight = total_weight / num_rows

    def stacks(self, rng: np.random.Generator) -> Iterator[tuple[Batch, int]]:
        """Mini-batches on a further axis, and how many of them count.

        A compiled call gets fresh memory, and to touch that takes about as long as a step.
        """
        for window in self.kept or self._windows():
            dealt = deal(window.weight, self.batch_size or len(window.weight), self.mean_weight, rng)
            if not len(dealt.row):
                continue
            own = self._own_part(dealt, window.offsets)
            batch_bytes = dealt.row.shape[1] * (
                4 * self.data.circuit.num_variables + window.rows.nbytes // window.rows.num_rows
            )
            height = int(np.clip(STACK_BYTES // batch_bytes, 1, MAX_STACK))
            for start in range(0, len(own.row), height):
                part = Deal(*(padded(array[start : start + height], (height, 0), 0) for array in own))
                stack = self.gather(window.rows, part)
                if self.data.all_hosts and self.mesh is not None:
                    stack = jax.tree.map(partial(from_shards, mesh=self.mesh, spec=STACKED), stack)
                yield stack, min(height, len(own.row) - start)

    def _windows(self) -> Iterator[Window]:
        """Processes go through theirs in step, and one that has run out takes part without rows."""
        chunks, no_rows = regroup(self.data.checked(), self._window_rows), None
        while True:
            chunk = next(chunks, no_rows)
            assert chunk is not None  # an empty source has raised
            weights = [np.asarray(chunk.weight, default_float())[: 0 if chunk is no_rows else None]]
            no_rows = no_rows or chunk.rows(np.zeros(1, int))
            if self.data.all_hosts:
                lengths = of_each_host(np.array(len(weights[0]), np.int32))
                weights = [
                    own[:length]
                    for own, length in zip(of_each_host(padded(weights[0], lengths.max() + 1, 0)), lengths, strict=True)
                ]
            if not any(map(len, weights)):
                return
            rows = jax.device_put(chunk) if self.own_mesh is None else place(chunk, self.own_mesh)
            yield Window(rows, np.concatenate(weights, dtype=float), offsets_of(np.array(list(map(len, weights)))))

    def _window_rows(self, part: Evidence) -> int:
        room = limits().resident_bytes // (part.nbytes // part.num_rows)
        return sys.maxsize if self.batch_size is None else max(room // self.batch_size, 1) * self.batch_size

    def _own_part(self, dealt: Deal, offsets: np.ndarray) -> Deal:
        """This process's rows of each batch, padded so that every device of every process has as many."""
        process = jax.process_index()
        row, weight = dealt.row.astype(np.int32), dealt.weight.astype(default_float())
        if self.mesh is None:
            return Deal(row, weight)
        devices = np.bincount([device.process_index for device in self.mesh.devices])
        owner = np.searchsorted(offsets, row, "right") - 1
        needed = max(-(-(owner == each).sum(1).max() // count) for each, count in enumerate(devices))
        if needed > self.shard_rows:  # with room for the luck of later deals, which would otherwise compile again
            self.shard_rows = needed + int(np.sqrt(needed)) * self.data.all_hosts
        width, is_own = self.shard_rows * devices[process], owner == process
        own_first = np.argsort(~is_own, axis=1, kind="stable")[:, :width]
        parts = np.where(is_own, row - np.int32(offsets[process]), 0), np.where(is_own, weight, 0)
        return Deal(*(padded(np.take_along_axis(part, own_first, 1), (0, width), 0) for part in parts))

    def _gather(self, window: Evidence, dealt: Deal) -> Batch:
        """Plain rows, which a user's own optimizer can read, unless the leaves see other numbers, or they are soft."""
        rows = replace(window.map_rows(lambda array: take(array, dealt.row)), weight=dealt.weight)
        is_plain = rows.log_factors is None and not self.data.circuit.schema.has_offsets
        return Batch(rows.as_floats(dealt.weight.dtype) if is_plain else rows, dealt.weight)


def deal(weight: np.ndarray, batch_size: int, mean_weight: float, rng: np.random.Generator) -> Deal:
    """Rows of even weight are shuffled. Others are drawn in proportion to it, since every batch makes a whole step."""
    rows = np.flatnonzero(weight)
    shares = weight[rows] / mean_weight
    if not np.allclose(shares, 1) and max(len(rows), shares.sum().round()) > batch_size:
        # Systematic resampling: a row comes as often as its share, rounded up or down.
        ends = np.floor(np.append([0], np.cumsum(shares)) + rng.random()).astype(int)
        rows, weight = np.repeat(rows, np.diff(ends)), np.full_like(weight, mean_weight)
    # A short last batch would be noisier than the rest, so rows are spread evenly.
    batches = np.array_split(rng.permutation(rows), -(-len(rows) // batch_size)) if len(rows) else []
    size = min(batch_size, max(len(weight), len(rows)))
    row = np.array([np.resize(batch, size) for batch in batches], int).reshape(-1, size)
    lengths = np.array(list(map(len, batches)), int)
    return Deal(row, np.where(np.arange(size) < lengths[:, None], weight[row], 0))
