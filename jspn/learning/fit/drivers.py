"""One iteration of `fit`: a step of a rule on all rows, or an epoch of an optimizer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jspn.data.batch import Batch, RowSource
from jspn.data.checks import row_weights
from jspn.data.chunk import MISSING_CODE, Chunk
from jspn.data.streams import join, regroup
from jspn.engine.feed import RESIDENT_BYTES, Dataset
from jspn.engine.leaves.families import Needs
from jspn.errors import DataError
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Problem, Targets
from jspn.learning.optimizer import Optimizer
from jspn.learning.rule import Rule, host_step, is_valid, needs_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.queries.likelihood import log_value, proper_partition
from jspn.tables.rows import batches_of

MAX_STACK, STACK_BYTES = 16, 2**24  # mini-batches for one compiled call


class Advance(NamedTuple):
    params: Params
    state: Any
    step_size: float  # 0 if no step was accepted
    score: float  # on the training rows; NaN if the parameters cannot be used


def resident_rows(circuit: Circuit, data: RowSource, devices: Sequence[Any] | None) -> Dataset:
    """Rows for many passes, over all devices and processes."""
    return Dataset(circuit, data, devices, keep=True, all_hosts=jax.process_count() > 1)


def driver_of(rule: Rule | Optimizer, data: Dataset, batch_size: int | None, seed: int) -> "Driver":
    return FullBatch(rule, data) if isinstance(rule, Rule) else Epochs(rule, data, batch_size, seed)


class Driver(ABC):
    is_noisy = False

    def __init__(self, data: Dataset, targets: Targets, needs: Needs = "both") -> None:
        self.data, self.problem = data, Problem(data.circuit, data.total, targets, needs)

    @abstractmethod
    def init(self, params: Params) -> Any:
        """The state before the first step."""

    @abstractmethod
    def score(self, params: Params) -> float:
        """The objective on the training rows."""

    @abstractmethod
    def step(self, params: Params, state: Any, iteration: int) -> tuple[Params, Any, float]:
        """The new parameters and state, and the step size, from the parameters that were scored last."""

    def advance(self, params: Params, state: Any, iteration: int) -> Advance:
        params, state, step_size = self.step(params, state, iteration)
        return Advance(params, state, step_size, self.score(params) if step_size and is_valid(params) else np.nan)

    def first_score(self, params: Params) -> float:
        """Raises if no step could make it finite."""
        score = self.score(params)
        if not np.isfinite(score):
            proper_partition(self.data.circuit, params)
            raise _impossible_row(self.data, params)
        return score


class FullBatch(Driver):
    """The pass that scores the parameters also gives the statistics for their next step."""

    def __init__(self, rule: Rule, data: Dataset) -> None:
        super().__init__(data, rule.targets, needs_of(rule.apply))
        self.apply = rule.apply

    def init(self, params: Params) -> Any:
        return np.zeros(())  # the last accepted step size

    def score(self, params: Params) -> float:
        self.statistics = self.problem.statistics(params)
        self.value = self.problem.value(params, self.statistics)
        return float(self.value)

    def step(self, params: Params, state: Any, iteration: int) -> tuple[Params, Any, float]:
        apply = self.apply.near(float(state)) if isinstance(self.apply, GradientStep) else self.apply
        params, info = host_step(apply, params, self.statistics, self.problem.evaluate, self.value)
        step_size = float(info.step_size) if info.accepted else 0.0
        return params, np.array(step_size), step_size


class Epochs(Driver):
    """Shuffles the rows that fit in memory at a time, and updates on each mini-batch of them."""

    is_noisy = True

    def __init__(self, optimizer: Optimizer, data: Dataset, batch_size: int | None, seed: int) -> None:
        super().__init__(data, optimizer.targets)
        self.optimizer, self.batch_size, self.seed = optimizer, batch_size, seed
        self.updates = jax.jit(partial(_updates, optimizer))

    def init(self, params: Params) -> Any:
        return self.optimizer.init(params)

    def score(self, params: Params) -> float:
        return float(self.problem.evaluate(params))

    def step(self, params: Params, state: Any, iteration: int) -> tuple[Params, Any, float]:
        batches = map(self._as_batch, self._mini_batches(np.random.default_rng([self.seed, iteration])))
        for _, alike in groupby(batches, lambda batch: len(batch.weight)):
            for stack, count in _stacks(alike):
                previous = params
                params, state = self.updates(params, state, stack, count)
                jax.block_until_ready(previous)  # so that batches do not pile up in the queue
        return params, state, 1.0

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


def _updates(optimizer: Optimizer, params: Params, state: Any, stack: Batch, count: Array) -> tuple[Params, Any]:
    def update(index: Array | int, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        return optimizer.update(*carry, jax.tree.map(lambda array: array[index], stack))

    return lax.fori_loop(0, count, update, (params, state))


def _impossible_row(rows: Dataset, params: Params) -> DataError:
    first = 0
    for x, weight in batches_of(rows.data, rows.circuit.variables):
        impossible = ~np.isfinite(log_value(rows.circuit, params, _without_padding(x, weight)))
        if (impossible := impossible & (row_weights(weight, len(x)) > 0)).any():
            cause = "the circuit gives this training row probability zero, so no step can fit it"
            return DataError.at(first + int(impossible.argmax()), None, cause)
        first += len(x)
    return DataError("the circuit gives probability zero to a training row of another process")


def _without_padding(x: np.ndarray, weight: Any) -> np.ndarray:
    """Rows of weight 0 may hold anything."""
    return x if weight is None else np.where(row_weights(weight, len(x))[:, None] > 0, x, np.zeros((), x.dtype))
