"""What `fit` returns."""

from typing import Literal, NamedTuple

import numpy as np

from jspn.model.display import html_table
from jspn.model.params import Params

Reason = Literal["converged", "max_iter", "stalled", "fell", "diverged", "early_stopping", "interrupted"]


class History(NamedTuple):
    """One entry for the start, and one for each iteration.

    Attributes:
        train: The mean log-likelihood of the training rows.
        valid: That of the validation rows; empty if there are none.
        seconds: The time since the start, compilation included.
        step_size: The γ of the step that led there; 0 for the start.

    >>> jspn.fit(jspn.cccp(circuit), params, [[1, 1], [0, 1]], max_iter=1).history.train.shape
    (2,)
    """

    train: np.ndarray
    valid: np.ndarray
    seconds: np.ndarray
    step_size: np.ndarray

    def __repr__(self) -> str:
        scores = {"train": self.train, "valid": self.valid}
        ranges = (f"{name} {each[0]:.4f} → {each[-1]:.4f}" for name, each in scores.items() if len(each))
        return f"History({len(self.train) - 1} iterations, {', '.join(ranges)})"


class FitResult(NamedTuple):
    """The outcome of `fit`.

    Attributes:
        params: The best on validation, the start included. Without validation rows, the last.
        history: The scores along the way.
        reason: Why it stopped. ``"converged"``: the gain fell below ``tol`` at the best likelihood
            so far. ``"max_iter"``. ``"stalled"``: no step improved the objective. ``"fell"``: it
            came to rest below an earlier likelihood. ``"diverged"``: the next step was not finite.
            ``"early_stopping"``: validation did not improve. ``"interrupted"``: Ctrl-C.
        best_iteration: The iteration that ``params`` are from.

    >>> jspn.fit(jspn.cccp(circuit), params, [[1, 1], [0, 1]])
    FitResult(converged after ... iterations, train -0.69...)
    """

    params: Params
    history: History
    reason: Reason
    best_iteration: int

    @property
    def iterations(self) -> int:
        return len(self.history.train) - 1

    @property
    def converged(self) -> bool:
        return self.reason == "converged"

    def __repr__(self) -> str:
        best, history = self.best_iteration, self.history
        valid = f", valid {history.valid[best]:.4f} at iteration {best}" if len(history.valid) else ""
        return f"FitResult({self.reason} after {self.iterations} iterations, train {history.train[best]:.4f}{valid})"

    def _repr_html_(self) -> str:
        columns = {name: values for name, values in self.history._asdict().items() if len(values)}
        rows = (
            [
                f"{index}{' (kept)' * (index == self.best_iteration)}",
                *(f"{each[index]:.6g}" for each in columns.values()),
            ]
            for index in sorted({0, self.best_iteration, self.iterations})
        )
        return html_table(repr(self), ["iteration", *columns], rows)
