"""An iteration of `fit` as an epoch of an optimizer."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.batch import Batch
from jspn.data.chunk import MISSING_CODE, Chunk
from jspn.data.streams import join, regroup
from jspn.engine.feed import RESIDENT_BYTES, Dataset
from jspn.learning.fit.drivers import Driver
from jspn.learning.optimizer import Optimizer
from jspn.model.params import Params, default_float

MAX_STACK, STACK_BYTES = 16, 2**24  # mini-batches for one compiled call


class Epochs(Driver):
    """Shuffles the rows that fit in memory at a time, and updates on each mini-batch of them."""

    is_noisy = True

    def __init__(self, optimizer: Optimizer, data: Dataset, batch_size: int | None, seed: int) -> None:
        super().__init__(data, optimizer.targets)
        self.optimizer, self.batch_size, self.seed = optimizer, batch_size, seed
        self.update = jax.jit(optimizer.update)
        self.updates = jax.jit(self._updates)

    def init(self, params: Params) -> Any:
        return self.optimizer.init(params)

    def score(self, params: Params) -> float:
        return float(self.problem.evaluate(params))

    def step(self, params: Params, state: Any, iteration: int) -> tuple[Params, Any, float]:
        batches = map(self._as_batch, self._mini_batches(np.random.default_rng([self.seed, iteration])))
        for _, alike in groupby(batches, lambda batch: len(batch.weight)):
            for stack, count in _stacks(alike):
                previous = params
                if self._keeps_types(params, state, _nth(stack, 0)):
                    params, state = self.updates(params, state, stack, count)
                else:  # as at the first step of an optimizer that only then sets its state up
                    for index in range(count):
                        params, state = self.update(params, state, _nth(stack, index))
                jax.block_until_ready(previous)  # so that batches do not pile up in the queue
        return params, state, 1.0

    def _updates(self, params: Params, state: Any, stack: Batch, count: Array) -> tuple[Params, Any]:
        return lax.fori_loop(0, count, lambda index, both: self.update(*both, _nth(stack, index)), (params, state))

    def _keeps_types(self, params: Params, state: Any, batch: Batch) -> bool:
        def types(tree: Any) -> Any:
            return jax.tree.structure(tree), [(np.shape(leaf), jnp.result_type(leaf)) for leaf in jax.tree.leaves(tree)]

        return bool(types((params, state)) == types(self.update.eval_shape(params, state, batch)))

    def _mini_batches(self, rng: np.random.Generator) -> Iterator[Chunk]:
        if self.batch_size is None:
            yield join(list(self.data.checked()))
            return
        row_bytes = self.data.circuit.num_variables * self.data.storage.itemsize + 8
        window = max(RESIDENT_BYTES // row_bytes // self.batch_size, 1) * self.batch_size
        for chunk in regroup(self.data.checked(), window):
            rows, size = rng.permutation(np.flatnonzero(chunk.weight)), min(self.batch_size, len(chunk.x))
            # A short last batch would be noisier than the rest, so rows are spread evenly.
            for part in np.array_split(rows, -(-len(rows) // self.batch_size)) if len(rows) else []:
                yield Chunk(chunk.x[np.resize(part, size)], np.pad(chunk.weight[part], (0, size - len(part))))

    def _as_batch(self, chunk: Chunk) -> Batch:
        """Plain rows, which a user's own optimizer can read, unless float32 cannot hold them with their offsets."""
        x, weight = chunk.x.astype(default_float()), chunk.weight.astype(default_float())
        if chunk.x.dtype.kind == "i":
            x[chunk.x == MISSING_CODE] = np.nan
        return Batch(Chunk(x, weight) if self.data.circuit.schema.offset.any() else x, weight)


def _stacks(batches: Iterator[Batch]) -> Iterator[tuple[Batch, int]]:
    """Batches of one shape on a further axis, and how many of them count.

    A compiled call gets fresh memory, and to touch that takes about as long as a step.
    """
    for first in batches:
        size = int(np.clip(STACK_BYTES // first.x.nbytes, 1, MAX_STACK))
        some = [first, *islice(batches, size - 1)]
        yield jax.tree.map(lambda *parts: np.stack(parts), *some, *[first] * (size - len(some))), len(some)


def _nth(stack: Batch, index: Array | int) -> Batch:
    return jax.tree.map(lambda array: array[index], stack)
