"""One iteration of `fit`: a step of a rule on all rows, or an epoch of an optimizer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspn.data.batch import Batch, Centred
from jspn.data.schema import MISSING_CODE
from jspn.data.sources import Piece, join, regroup
from jspn.engine.feed import RESIDENT_BYTES, Dataset
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Problem
from jspn.learning.optimizer import Optimizer
from jspn.learning.rule import Rule, host_step
from jspn.model.params import Params, default_float


class Advance(NamedTuple):
    params: Params
    state: Any
    step_size: float  # 0 if no step was accepted


class FullBatch:
    """The pass that scores the parameters also gives the statistics for their next step."""

    is_noisy = False

    def __init__(self, rule: Rule, problem: Problem) -> None:
        self.apply, self.problem = rule.apply, problem

    def init(self, params: Params) -> Any:
        return np.zeros(())  # the last accepted step size

    def score(self, params: Params) -> float:
        self.statistics = self.problem.statistics(params)
        self.value = self.problem.value(params, self.statistics)
        return float(self.value)

    def advance(self, params: Params, state: Any, iteration: int) -> Advance:
        apply = self.apply.near(float(state)) if isinstance(self.apply, GradientStep) else self.apply
        params, info = host_step(apply, params, self.statistics, self.problem.evaluate, self.value)
        step_size = float(info.step_size) if info.accepted else 0.0
        return Advance(params, np.array(step_size), step_size)


class Epochs:
    """Shuffles the rows that fit in memory at a time, and updates on each mini-batch of them."""

    is_noisy = True

    def __init__(
        self, optimizer: Optimizer, problem: Problem, data: Dataset, batch_size: int | None, seed: int
    ) -> None:
        self.init, self.problem, self.data = optimizer.init, problem, data
        self.batch_size, self.seed = batch_size, seed
        self.update = jax.jit(optimizer.update)

    def score(self, params: Params) -> float:
        return float(self.problem.evaluate(params))

    def advance(self, params: Params, state: Any, iteration: int) -> Advance:
        for batch in self._batches(np.random.default_rng([self.seed, iteration])):
            previous = params
            params, state = self.update(params, state, batch)
            jax.block_until_ready(previous)  # so that batches do not pile up in the queue
        return Advance(params, state, 1.0)

    def _batches(self, rng: np.random.Generator) -> Iterator[Batch]:
        if self.batch_size is None:
            yield self._batch(join(list(self.data.pieces())))
            return
        row_bytes = self.data.circuit.num_variables * self.data.storage.itemsize + 8
        window = max(RESIDENT_BYTES // row_bytes // self.batch_size, 1) * self.batch_size
        for piece in regroup(self.data.pieces(), window):
            rows = rng.permutation(np.flatnonzero(piece.weight))
            # A short last batch would be noisier than the rest, so rows are spread evenly.
            for part in np.array_split(rows, max(-(-len(rows) // self.batch_size), 1)) if len(rows) else []:
                size = min(self.batch_size, len(piece.x))
                yield self._batch(
                    Piece(piece.x[np.resize(part, size)], np.pad(piece.weight[part], (0, size - len(part))))
                )

    def _batch(self, piece: Piece) -> Batch:
        x = piece.x.astype(default_float())
        if piece.x.dtype.kind == "i":
            x[piece.x == MISSING_CODE] = np.nan
        return Batch(Centred(x) if self.data.circuit.schema.offset.any() else x, piece.weight.astype(x.dtype))
