"""The settings and the handling of input that the estimators share."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jspn.columns.declarations import Declarations
from jspn.data.variables import column_name
from jspn.learning.fit.loop import fit
from jspn.learning.rules.cccp import cccp
from jspn.model.params import Model
from jspn.structure.learn_spn.learner import learn_spn
from jspn.tables.matching import Unknown, as_numbers
from jspn.tables.table import Table, is_frame


class SPNEstimator(BaseEstimator):
    """Learns a structure with `learn_spn`, whose arguments these are, with two more.

    Args:
        em_steps: The most CCCP iterations that follow. Few are best: a large tree overfits at once.
        unknown: ``"missing"`` treats a label that was not seen in training as missing.
    """

    model_: Model

    def __init__(
        self,
        *,
        variables: Declarations = None,
        g_factor: float | None = None,
        min_rows: float = 10,
        smoothing: float = 0.2,
        em_steps: int = 0,
        unknown: Unknown = "error",
        random_state: Any = 0,
    ) -> None:
        self.variables = variables
        self.g_factor = g_factor
        self.min_rows = min_rows
        self.smoothing = smoothing
        self.em_steps = em_steps
        self.unknown = unknown
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _checked(self, X: Any, reset: bool) -> Any:
        """A DataFrame stays one, for its labels and types. Its columns may come in any order."""
        if self.unknown not in ("error", "missing"):
            raise ValueError(f"unknown must be 'error' or 'missing', not {self.unknown!r}")
        if not reset:
            check_is_fitted(self, "model_")
        X = X.to_frame() if isinstance(X, Table) else X
        if is_frame(X):
            is_matched_by_name = not reset and hasattr(self, "feature_names_in_")
            return X if is_matched_by_name else validate_data(self, X, reset=reset, skip_check_array=True)
        try:
            return validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        except ValueError as error:
            if "could not convert string" not in str(error):
                raise
            return validate_data(self, X, reset=reset, dtype=object, ensure_all_finite=False)

    def _learn(self, X: Any) -> None:
        X = self._checked(X, reset=True)
        settings = {"g_factor": self.g_factor, "min_rows": self.min_rows, "smoothing": self.smoothing}
        self._fine_tune(learn_spn(X, seed=self._seed(), variables=self.variables, **settings), X)  # type: ignore[arg-type]

    def _fine_tune(self, model: Model, rows: Any) -> None:
        if self.em_steps:
            result = fit(
                cccp(model.circuit, self.smoothing), model.params, rows, max_iter=self.em_steps, progress=False
            )
            if result.reason == "interrupted":
                raise KeyboardInterrupt
            model = model._replace(params=result.params)
        self.model_ = model

    def _evidence(self, X: Any, count: int | None = None) -> np.ndarray:
        """The codes of the first ``count`` variables, for a prediction.

        A fold of a cross-validation may not show the model all of a column's numbers. One outside
        the inferred domain tells the model nothing, so it is treated as missing, with a warning.
        """
        variables, schema = self.model_.circuit.variables[:count], self.model_.circuit.schema
        x = np.array(as_numbers(X, variables, self.unknown), float)
        outside = (
            np.isfinite(x) & schema.is_discrete[:count] & ((x < 0) | (x >= schema.size[:count]) | (x != np.floor(x)))
        )
        if outside.any() and self.unknown == "error":
            row, column = np.argwhere(outside)[0]
            warnings.warn(
                f"row {row}, {column_name(column, variables[column].name)}: "
                f"{x[row, column]:g} is outside the domain seen in training, "
                f"so it and {outside.sum() - 1} more such cells are treated as missing; "
                "declare the column with variables=",
                stacklevel=3,
            )
        return np.where(outside, np.nan, x)
