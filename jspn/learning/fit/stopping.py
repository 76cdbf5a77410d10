"""When `fit` stops, and why."""

from dataclasses import dataclass

import numpy as np

from jspn.learning.fit.drivers import Advance
from jspn.learning.fit.recorder import best_iteration
from jspn.learning.history import History, Reason
from jspn.settings import require_count, require_setting

ROUNDING = 1e-6  # a fall of less than this, relative to max(1, |LL|), is no fall


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float
    patience: int | None
    has_validation: bool

    def __post_init__(self) -> None:
        require_count(0, max_iter=self.max_iter)
        require_setting("tol", self.tol, lambda value: value >= 0, "0 or more")
        if self.patience is not None:
            require_count(1, patience=self.patience)
            if not self.has_validation:
                raise ValueError("patience counts iterations without progress on validation, so it needs valid")

    def reason(self, history: History, is_noisy: bool) -> Reason | None:
        """Why to stop after these iterations. A noisy driver may pause below its best, and go on."""
        train, iteration = history.train, len(history.train) - 1
        if iteration and abs(train[-1] - train[-2]) < self.tol and not (is_noisy and _may_be_warming_up(train)):
            if train[-1] >= train.max() - ROUNDING * max(1, abs(train[-1])):
                return "converged"
            if not is_noisy:
                return "fell"
        return self.limit(history)

    def limit(self, history: History) -> Reason | None:
        """Which limit on the number of iterations is reached, if any."""
        iteration = len(history.train) - 1
        if self.patience is not None and iteration - best_iteration(history) >= self.patience:
            return "early_stopping"
        return "max_iter" if iteration >= self.max_iter else None


def _may_be_warming_up(scores: np.ndarray) -> bool:
    """An optimizer's small change says nothing while its changes grow, or while it gathers gradients for a step."""
    changes = np.abs(np.diff(scores))
    if changes.max() <= ROUNDING * max(1, abs(scores[-1])):
        return True
    moves = np.flatnonzero(changes)
    idle_at_first, idle_now = moves[0], len(changes) - 1 - moves[-1]
    return bool(changes[-1] > changes.max() / 2 or 0 < idle_now <= idle_at_first)


def failure_of(step: Advance) -> Reason | None:
    """Why this step cannot be taken."""
    if not step.step_size:
        return "stalled"
    return None if np.isfinite(step.score) else "diverged"
