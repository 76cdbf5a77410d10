"""The settings and the handling of input that the estimators share."""

import warnings
from numbers import Number
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jspn.columns.declarations import ADAPTIVE, Declarations, WithDefault
from jspn.data.batch import Batch
from jspn.data.schema import Schema
from jspn.door.checks import outside_domains, row_weights
from jspn.door.rows import as_numbers
from jspn.errors import DataError
from jspn.formats.migrations.estimators import upgraded_estimator
from jspn.learning.fit.loop import fit
from jspn.learning.rules.cccp import cccp
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.imputation import training_variables
from jspn.relations.table import IN_ARRAYS
from jspn.settings import require_choice
from jspn.structure.auto import auto
from jspn.structure.learn_spn.learner import learn_spn
from jspn.tables.cells import loosely
from jspn.tables.encoding import Unknown
from jspn.tables.frames import as_pandas, is_frame
from jspn.tables.table import Table
from jspn.variables.differences import Differences
from jspn.variables.variable import column_name

Method = Literal["learn_spn", "auto"]


class SPNEstimator(BaseEstimator):
    """Learns a model with `learn_spn`, whose arguments the first four are, or with `auto`.

    Args:
        variables: Numbers are ``"adaptive"`` unless it says otherwise.
        relations: As in `learn_spn`, but ``"auto"`` by default, and for the classifier ``"functions"``. An empty list
            gives none. Arrays and frames go in and come out in their own columns, whatever differences ``model_`` has.
        method: ``"auto"`` takes minutes instead of seconds, and is better.
        effort: Of `auto`.
        em_steps: The most CCCP iterations that follow. Few are best: a large tree overfits at once.
        unknown: ``"missing"`` treats as missing each cell that its column cannot take, such as a new label.
    """

    model_: Model
    _frame_columns: Any  # the names of the training frame, if it was one
    _default_relations: ClassVar[Relations] = "auto"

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
        method: Method = "learn_spn",
        effort: float = 1.0,
        relations: Relations = None,
    ) -> None:
        self.variables = variables
        self.g_factor = g_factor
        self.min_rows = min_rows
        self.smoothing = smoothing
        self.em_steps = em_steps
        self.unknown = unknown
        self.random_state = random_state
        self.method = method
        self.effort = effort
        self.relations = relations

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(upgraded_estimator(attributes))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _checked(self, X: Any, reset: bool) -> Any:
        """A `Table`, a pandas frame, or an array of numbers. Columns with names may come in any order."""
        if self.unknown not in ("error", "missing"):
            raise ValueError(f"unknown must be 'error' or 'missing', not {self.unknown!r}")
        require_choice(("learn_spn", "auto"), method=self.method)
        if not reset:
            check_is_fitted(self, "model_")
        X = as_pandas(X) if is_frame(X) else X
        if isinstance(X, Table) or is_frame(X):
            self._check_columns(
                pd.DataFrame(columns=X.names or range(X.shape[1])) if isinstance(X, Table) else X, reset
            )
            return X
        array = validate_data(self, X, reset=reset, dtype=_array_type(X), ensure_all_finite=False)
        if array.dtype.kind == "f":
            assert_all_finite(array, allow_nan=True, input_name="X")
        if reset:
            self._frame_columns = None
        if array.dtype.kind == "f" and (self._frame_columns is None or self._has_text_labels()):
            return array
        return pd.DataFrame(array, columns=self._frame_columns).infer_objects()

    def _check_columns(self, frame: pd.DataFrame, reset: bool) -> None:
        """scikit-learn keeps names only if all are text."""
        if not reset and self._frame_columns is not None:
            return
        are_text = all(isinstance(name, str) for name in frame.columns)
        validate_data(
            self,
            frame if are_text else frame.set_axis(range(frame.shape[1]), axis=1),
            reset=reset,
            skip_check_array=True,
        )
        if reset:
            self._frame_columns = frame.columns

    def _has_text_labels(self) -> bool:
        """Then no frame gave an array of numbers, and they are the labels' codes."""
        labels = (label for variable in self.model_.circuit.variables for label in variable.labels or ())
        return any(isinstance(loosely(label), str) for label in labels)

    @property
    def _relations(self) -> Relations:
        return self._default_relations if self.relations is None else self.relations

    def _learn(self, X: Any, sample_weight: Any) -> None:
        rows = self._weighted(self._checked(X, reset=True), sample_weight)
        settings: dict[str, Any] = {
            "seed": self._seed(),
            "variables": WithDefault(self.variables, ADAPTIVE),
            "relations": self._relations,
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", IN_ARRAYS)  # an estimator takes arrays to the differences itself
            if self.method == "auto":
                self.model_ = auto(rows, effort=self.effort, **settings)
                return
            model = learn_spn(
                rows, g_factor=self.g_factor, min_rows=self.min_rows, smoothing=self.smoothing, **settings
            )
        self._fine_tune(model, rows)

    def _weighted(self, X: Any, sample_weight: Any) -> Batch:
        """A weight counts as repeats of its row."""
        weight = np.asarray(1.0 if sample_weight is None else sample_weight, float)
        if weight.size and not weight.any():
            raise DataError("every sample weight is zero")
        return Batch(X, row_weights(weight if weight.ndim else np.full(len(X), weight), len(X)))

    def _fine_tune(self, model: Model, rows: Batch) -> None:
        if self.em_steps:
            rule, columns = cccp(model.circuit, self.smoothing), Differences.of(model.circuit.variables).columns
            x = training_variables(model, as_numbers(rows.x, columns))
            result = fit(rule, model.params, Batch(x, rows.weight), max_iter=self.em_steps, progress=False)
            if result.reason == "interrupted":
                raise KeyboardInterrupt
            model = model._replace(params=result.params)
        self.model_ = model

    def _differences(self, count: int | None = None) -> Differences:
        return Differences.of(self.model_.circuit.variables[:count])

    def _cells(self, X: Any, count: int | None = None) -> np.ndarray:
        """The codes of the first ``count`` columns, for a prediction.

        A fold of a cross-validation may not show the model all of a column's numbers. One outside
        the inferred domain tells the model nothing, so it is treated as missing, with a warning.
        """
        variables = self._differences(count).columns
        x = np.array(as_numbers(X, variables, self.unknown), float)
        outside = outside_domains(Schema(variables), x) & (np.isfinite(x) | (self.unknown == "missing"))
        if outside.any() and self.unknown == "error":
            row, column = np.argwhere(outside)[0]
            warnings.warn(
                f"row {row}, {column_name(column, variables[column].name)}: "
                f"{x[row, column]:g} is outside the domain seen in training, "
                f"so it and {outside.sum() - 1} more such cells are treated as missing; "
                "declare the column with variables=",
                stacklevel=4,
            )
        return np.where(outside, np.nan, x)


def _array_type(X: Any) -> Any:
    """Floats, unless a cell is anything but a number: as floats, the code 007 and a date would lose their meaning."""
    if getattr(X, "dtype", np.dtype(object)).kind in "Mm":
        return None
    if isinstance(X, list | tuple) or getattr(X, "dtype", np.dtype(float)).kind in "OUS":
        cells = np.array(X, object)
        if cells.ndim == 2 and not all(cell is None or isinstance(cell, Number | np.bool_) for cell in cells.flat):
            return object
    return [np.float64, np.float32]
