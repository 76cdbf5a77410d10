"""Saves a run of `fit`, and resumes it."""

import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jspn.errors import FormatError
from jspn.formats.extras import restored, stored
from jspn.formats.migrations.checkpoints import upgraded_checkpoint
from jspn.formats.native import read_model, write_model
from jspn.learning.fit.drivers import Driver
from jspn.learning.fit.extrapolation import leaps_in
from jspn.learning.fit.recorder import Run
from jspn.learning.fit.rehearsal import goes_on_alike, rehearsed
from jspn.learning.fit.stopping import Stopping
from jspn.learning.history import History
from jspn.model.params import in_types_of
from jspn.settings import require_count
from jspn.storage.contents import PathLike

VERSION, VERSION_ARRAY = 1, "run/version"  # of the arrays below, and of how a run is laid out in those of "fit"

# The arrays that identify a run: summaries of its first update and of its next one, its tolerance, and its last score.
# A checkpoint is checked against those that it has.
IDENTITY = FIRST_UPDATE, NEXT_UPDATE, TOLERANCE, LAST_SCORE = (
    "run/first_update",
    "run/next_update",
    "run/tol",
    "run/last_score",
)


class Checkpoints:
    """A checkpoint is a model file of the latest parameters, with the rest of the `Run` as further arrays."""

    def __init__(self, path: PathLike | None, every: int, stopping: Stopping) -> None:
        require_count(1, checkpoint_every=every)
        self.path, self.every, self.stopping = path, every, stopping
        self._identity = {TOLERANCE: np.array(stopping.tol, float)}
        self._saved_iterations: int | None = None

    def save_if_due(self, run: Run, driver: Driver) -> None:
        """Saves every so many iterations. The driver must have scored the run's parameters last."""
        if self.path is not None and run.iterations % self.every == 0:
            self._write(run, driver, {NEXT_UPDATE: rehearsed(driver, run)})

    def save_last(self, run: Run, driver: Driver, is_interrupted: bool) -> None:
        """Saves the run at its end. After Ctrl-C it does so at once, and rehearses nothing."""
        if self.path is None or run.iterations == self._saved_iterations:
            return
        if is_interrupted:
            self._write(run, driver, {})
        else:
            driver.score(run.params)
            self._write(run, driver, {NEXT_UPDATE: rehearsed(driver, run)})

    def load(self, start: Run, driver: Driver) -> Run | None:
        """The saved run, if there is one. It must be the run that would follow from ``start``.

        The driver must have scored the start. If there is a saved run, it has scored that afterwards.
        """
        if self.path is None:
            return None
        if not os.path.exists(self.path):
            self._identity[FIRST_UPDATE] = rehearsed(driver, start)
            return None
        run, identity = self._read(self.path, start, driver)
        first_scores = [run.history.train[0], *run.history.valid[:1]]
        if not _are_close(first_scores, [*start.history.train, *start.history.valid]):
            raise self._refusal("is from a run on other rows or from other parameters")
        if FIRST_UPDATE in identity:
            self._require_alike(driver, start, identity[FIRST_UPDATE])
            self._identity[FIRST_UPDATE] = identity[FIRST_UPDATE]
        score = driver.score(run.params)
        if LAST_SCORE in identity and not _are_close(identity[LAST_SCORE].ravel().tolist(), [score]):
            raise self._refusal("is from a run on other rows")
        if NEXT_UPDATE in identity:
            self._require_alike(driver, run, identity[NEXT_UPDATE])
        self._require_no_earlier_stop(run.history, driver, identity.get(TOLERANCE, np.inf))
        has_leapt = leaps_in(run.history, driver, float(identity.get(TOLERANCE, 0))).any()
        if has_leapt and self.stopping.max_iter and not self.stopping.tol:
            raise self._refusal("is from a run that extrapolated its steps, but tol=0 asks for single steps")
        self._saved_iterations = run.iterations
        return run

    def _write(self, run: Run, driver: Driver, next_update: dict[str, np.ndarray]) -> None:
        if self.path is not None and jax.process_index() == 0:
            extras = stored("fit", jax.tree.leaves(run[1:])) | self._identity | next_update
            extras |= {VERSION_ARRAY: np.array(VERSION, np.int32), LAST_SCORE: np.array(run.history.train[-1], float)}
            write_model(self.path, driver.data.circuit, run.params, extras)
        self._saved_iterations = run.iterations

    def _read(self, path: PathLike, start: Run, driver: Driver) -> tuple[Run, dict[str, np.ndarray]]:
        """The saved run, and those of the arrays that identify it which the file has."""
        model, extras = read_model(path)
        others, rest = jax.tree.flatten((start.best, start.history))
        try:
            version = int(extras.get(VERSION_ARRAY, 0))
            arrays = restored("fit", extras) if version <= VERSION else []
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise FormatError(f"{path}, header: an array of the run has a bad name or type ({error})") from None
        if version > VERSION:
            raise FormatError(
                f"{path} is a checkpoint of version {version}, from a newer jspn; this one resumes up to version "
                f"{VERSION}. Upgrade jspn, or start a new run from the parameters that load reads from it."
            )
        circuit, params = model.circuit, in_types_of(start.params, model.params)
        state = arrays[: -len(others)]
        if version < VERSION:
            circuit, state = upgraded_checkpoint(circuit, params, state, driver, start.state)
        if circuit != driver.data.circuit or len(arrays) < len(others):
            raise self._of_another_rule()
        best, history = jax.tree.unflatten(rest, arrays[-len(others) :])
        run = Run(params, self._state(state, start, driver), jax.device_put(best), history)
        return run, {name: extras[name] for name in IDENTITY if name in extras}

    def _state(self, arrays: list[Any], start: Run, driver: Driver) -> Any:
        leaves, structure = jax.tree.flatten(start.state)
        if len(leaves) != len(arrays):
            leaves, structure = jax.tree.flatten(driver.later_state(start.params, start.state))
        if len(leaves) != len(arrays):
            raise self._of_another_rule()
        return jax.tree.unflatten(structure, arrays)

    def _require_alike(self, driver: Driver, run: Run, summary: np.ndarray) -> None:
        if not goes_on_alike(driver, run, summary):
            raise self._refusal(
                f"is from a run that took another step in iteration {run.iterations + 1}, so it had other rows, "
                "another rule, or other settings, such as the smoothing, the step size, frozen, batch_size or seed"
            )

    def _require_no_earlier_stop(self, history: History, driver: Driver, saved_tol: np.ndarray | float) -> None:
        """A run may be extended, but not cut short. With ``max_iter=0``, `fit` only reads it."""
        if not self.stopping.max_iter:
            return
        stopping = self.stopping if self.stopping.tol > saved_tol else replace(self.stopping, tol=0)
        last = len(history.train) - 1
        for iteration in range(last):
            earlier = History(*(column[: iteration + 1] for column in history))
            if (reason := stopping.reason(earlier, driver.is_noisy)) is not None:
                raise self._refusal(f"has {last} iterations, but these settings stop after {iteration} ({reason})")

    def _of_another_rule(self) -> FormatError:
        return self._refusal("is not a checkpoint of this circuit and rule")

    def _refusal(self, cause: str) -> FormatError:
        return FormatError(f"{self.path} {cause}; to start afresh, remove it or choose another checkpoint path")


def _are_close(saved: list[float], scores: list[float]) -> bool:
    return len(saved) == len(scores) and bool(np.allclose(saved, scores, 1e-5, 1e-5))
