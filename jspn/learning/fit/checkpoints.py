"""Saves a run of `fit`, and resumes it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jspn.errors import FormatError
from jspn.formats.extras import restored, stored
from jspn.formats.native import read_model, write_model
from jspn.learning.fit.drivers import Driver
from jspn.learning.fit.recorder import Run
from jspn.learning.stepwise import StepwiseState
from jspn.model.circuit import Circuit
from jspn.model.params import Params, in_types_of
from jspn.settings import require_count
from jspn.tables.files.contents import PathLike

ADVICE = "to start afresh, remove it or choose another checkpoint path"


@dataclass(frozen=True)
class Checkpoints:
    """A checkpoint is a model file of the latest parameters, with the rest of the `Run` as further arrays."""

    path: PathLike | None
    every: int
    circuit: Circuit

    def __post_init__(self) -> None:
        require_count(1, checkpoint_every=self.every)

    def save_if_due(self, run: Run) -> None:
        if run.iterations % self.every == 0:
            self.save(run)

    def save(self, run: Run) -> None:
        if self.path is not None and jax.process_index() == 0:
            write_model(self.path, self.circuit, run.params, stored("fit", jax.tree.leaves(run[1:])))

    def load(self, start: Run, driver: Driver) -> Run | None:
        """The saved run, if there is one. It must be that of a run from ``start``."""
        if self.path is None or not os.path.exists(self.path):
            return None
        model, extras = read_model(self.path)
        others, rest = jax.tree.flatten((start.best, start.history))
        try:
            arrays = restored(extras)
        except (ValueError, TypeError, IndexError) as error:
            raise FormatError(f"{self.path}, header: an array of the run has a bad name or type ({error})") from None
        # Commit 6ab4420 did not save which zeros are a constraint's, and training may have added to them.
        if replace(model.circuit, hard_zeros=self.circuit.hard_zeros) != self.circuit or len(arrays) < len(others):
            raise self._of_another_rule()
        params = in_types_of(start.params, model.params)
        state = self._state(arrays[: -len(others)], params, start, driver)
        best, history = jax.tree.unflatten(rest, arrays[-len(others) :])
        saved_scores, scores = [history.train[0], *history.valid[:1]], [*start.history.train, *start.history.valid]
        if len(saved_scores) != len(scores) or not np.allclose(saved_scores, scores, 1e-5, 1e-5):
            raise FormatError(f"{self.path} is from a run on other rows or from other parameters; {ADVICE}")
        return Run(params, state, jax.device_put(best), history)

    def _state(self, arrays: list[Any], params: Params, start: Run, driver: Driver) -> Any:
        if isinstance(start.state, StepwiseState) and len(arrays) == 2:
            # Commit 3eb491b kept only these two. The leaves start from what the saved model expects.
            return driver.init(params)._replace(count=arrays[0], counts=arrays[1])
        leaves, structure = jax.tree.flatten(start.state)
        if len(leaves) != len(arrays):
            leaves, structure = jax.tree.flatten(driver.later_state(start.params, start.state))
        if len(leaves) != len(arrays):
            raise self._of_another_rule()
        return jax.tree.unflatten(structure, arrays)

    def _of_another_rule(self) -> FormatError:
        return FormatError(f"{self.path} is not a checkpoint of this circuit and rule; {ADVICE}")
