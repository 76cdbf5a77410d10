"""Saves a run of `fit`, and resumes it."""

import os
from dataclasses import dataclass

import jax
import numpy as np

from jspn.errors import FormatError
from jspn.formats.native import read_model, write_model
from jspn.learning.fit.recorder import Run
from jspn.model.circuit import Circuit
from jspn.settings import require_count
from jspn.tables.files import PathLike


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
            extras = {f"fit/{index}": np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(run[1:]))}
            write_model(self.path, self.circuit, run.params, extras)

    def load(self, start: Run) -> Run | None:
        """The saved run, if there is one. It must be that of a run from ``start``."""
        if self.path is None or not os.path.exists(self.path):
            return None
        model, extras = read_model(self.path)
        leaves, structure = jax.tree.flatten(start[1:])
        names = [f"fit/{index}" for index in range(len(leaves))]
        advice = "to start afresh, remove it or choose another checkpoint path"
        if model.circuit != self.circuit or set(extras) != set(names):
            raise FormatError(f"{self.path} is not a checkpoint of this circuit and rule; {advice}")
        state, best, history = jax.tree.unflatten(structure, [extras[name] for name in names])
        saved_scores, scores = [history.train[0], *history.valid[:1]], [*start.history.train, *start.history.valid]
        if len(saved_scores) != len(scores) or not np.allclose(saved_scores, scores, 1e-5, 1e-5):
            raise FormatError(f"{self.path} is from a run on other rows or from other parameters; {advice}")
        return Run(model.params, state, jax.device_put(best), history)
