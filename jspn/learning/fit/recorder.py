"""The history of a run, and the parameters that are best on validation."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jspn.data.batch import RowSource
from jspn.errors import DataError
from jspn.learning.fit.drivers import Advance, resident_rows
from jspn.learning.history import FitResult, History, Reason
from jspn.learning.objective import Problem, Targets
from jspn.learning.optimizer import State
from jspn.model.circuit import Circuit
from jspn.model.params import Params


class Run(NamedTuple):
    """Replaced whole after each iteration, so that Ctrl-C never finds it half written."""

    params: Params
    state: State
    best: Params
    history: History

    @property
    def iterations(self) -> int:
        return len(self.history.train) - 1

    def latest_scores(self) -> str:
        scores = {"train": self.history.train, "valid": self.history.valid}
        return ", ".join(f"{split} {values[-1]:.4f}" for split, values in scores.items() if len(values))

    def result(self, reason: Reason) -> FitResult:
        return FitResult(self.best, self.history, reason, best_iteration(self.history))


def best_iteration(history: History) -> int:
    """The best on validation, and without a finite score there the last."""
    usable = np.isfinite(history.valid)
    return int(np.where(usable, history.valid, -np.inf).argmax()) if usable.any() else len(history.train) - 1


class Recorder:
    """Scores each step on the validation rows, if there are any, and notes the time."""

    def __init__(
        self, circuit: Circuit, valid: RowSource | None, targets: Targets, devices: Sequence[jax.Device] | None
    ) -> None:
        self.started = time.perf_counter()
        with DataError.within("valid"):
            rows = None if valid is None else resident_rows(circuit, valid, devices)
        self.validation = None if rows is None else Problem(circuit, rows.total, targets)

    def start(self, params: Params, score: float, state: State) -> Run:
        nothing_yet = Run(params, state, params, History(*np.zeros((4, 0))))
        return self.record(nothing_yet, Advance(params, state, 0.0, score))

    def resume(self, run: Run) -> Run:
        self.started = time.perf_counter() - run.history.seconds[-1]
        return run

    def record(self, run: Run, step: Advance) -> Run:
        with DataError.within("valid"):  # streamed rows are checked as they are read
            on_valid = [] if self.validation is None else [float(self.validation.evaluate(step.params))]
        history = History(
            train=np.append(run.history.train, step.score),
            valid=np.append(run.history.valid, on_valid),
            seconds=np.append(run.history.seconds, time.perf_counter() - self.started),
            step_size=np.append(run.history.step_size, step.step_size),
        )
        is_best = best_iteration(history) == run.iterations + 1
        return Run(step.params, step.state, step.params if is_best else run.best, history)
