"""What `fit` drives: anything that scores parameters and steps them. For a rule, that is on all rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jspn.data.batch import RowSource
from jspn.door.asking import proper_partition
from jspn.door.dataset import Dataset
from jspn.door.training_rows import without_stranded_cells
from jspn.engine.statistics import Needs
from jspn.errors import DataError
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Problem, Targets
from jspn.learning.optimizer import State
from jspn.learning.rule import Rule, host_step, needs_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params, is_valid
from jspn.runtime.kernels import log_values
from jspn.runtime.programs import program_for


class Advance(NamedTuple):
    params: Params
    state: State
    step_size: float  # 0 if no step was accepted
    score: float  # on the training rows; NaN if the parameters cannot be used


def resident_rows(circuit: Circuit, data: RowSource, devices: Sequence[jax.Device] | None) -> Dataset:
    """Rows for many passes, over all devices and processes."""
    rows = without_stranded_cells(data, circuit.variables)
    return Dataset(circuit, rows, devices, keep=True, all_hosts=jax.process_count() > 1)


class Driver(ABC):
    is_noisy = False

    def __init__(self, data: Dataset, targets: Targets, needs: Needs = "both") -> None:
        self.data, self.problem = data, Problem(data.circuit, data.total, targets, needs)

    @abstractmethod
    def init(self, params: Params) -> State:
        """The state before the first step."""

    def later_state(self, params: Params, state: State) -> State:
        """A state with the structure that it has after a step."""
        return state

    @abstractmethod
    def score(self, params: Params) -> float:
        """The objective on the training rows."""

    @abstractmethod
    def step(self, params: Params, state: State, iteration: int) -> tuple[Params, State, float]:
        """The new parameters and state, and the step size, from the parameters that were scored last."""

    def first_update(self, params: Params, state: State, iteration: int) -> Params:
        """The parameters after the first update of a `step`, which is all of it unless there are mini-batches."""
        return self.step(params, state, iteration)[0]

    def advance(self, params: Params, state: State, iteration: int) -> Advance:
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
        self._rehearsed: tuple[Params, State, tuple[Params, State, float]] | None = None

    def init(self, params: Params) -> State:
        return np.zeros(())  # the last accepted step size

    def score(self, params: Params) -> float:
        self.statistics = self.problem.statistics(params)
        self.value = self.problem.value(params, self.statistics)
        return float(self.value)

    def first_update(self, params: Params, state: State, iteration: int) -> Params:
        """The update is the whole step, so it is kept for `step`, which would repeat its line search."""
        result = self.step(params, state, iteration)
        self._rehearsed = params, state, result
        return result[0]

    def step(self, params: Params, state: State, iteration: int) -> tuple[Params, State, float]:
        if self._rehearsed is not None and self._rehearsed[0] is params and self._rehearsed[1] is state:
            return self._rehearsed[2]
        apply = self.apply.near(float(state)) if isinstance(self.apply, GradientStep) else self.apply
        params, info = host_step(self.data.circuit, apply, params, self.statistics, self.problem.evaluate, self.value)
        step_size = float(info.step_size) if info.accepted else 0.0
        return params, np.array(step_size), step_size


def _impossible_row(rows: Dataset, params: Params) -> DataError:
    first = 0
    for chunk in rows.checked():
        values = log_values(program_for(rows.circuit, chunk), params, chunk)
        if (impossible := ~np.isfinite(values) & (chunk.weight > 0)).any():
            cause = "the circuit gives this training row probability zero, so no step can fit it"
            return DataError.at(first + int(impossible.argmax()), None, cause)
        first += chunk.num_rows
    return DataError("the circuit gives probability zero to a training row of another process")
