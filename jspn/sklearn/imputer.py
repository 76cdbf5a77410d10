"""Imputation."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from jspn.errors import DataError
from jspn.queries.imputation import best_guess
from jspn.sklearn.base import SPNEstimator
from jspn.tables.matching import Finder, match_columns
from jspn.tables.table import is_frame, table_of


class SPNImputer(OneToOneFeatureMixin, TransformerMixin, SPNEstimator):
    """Fills each missing cell with its most probable category, or its posterior mean.

    Observed cells come back unchanged. A DataFrame gives a DataFrame of the training columns.

    >>> from jspn.sklearn import SPNImputer
    >>> SPNImputer().fit([[0, 0], [1, 1]] * 50).transform([[1, np.nan]]).tolist()
    [[1.0, 1.0]]
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        self._learn(X)
        return self

    def transform(self, X: Any) -> Any:
        X = self._checked(X, reset=False)
        variables = self.model_.circuit.variables
        if not is_frame(X) and X.dtype != object:
            return np.where(np.isnan(X), best_guess(*self.model_, self._evidence(X)), X).astype(X.dtype)
        frame = self._training_columns(X) if is_frame(X) else pd.DataFrame(X)
        table, result = table_of(frame), frame.copy()
        filled = best_guess(*self.model_, self._evidence(table))
        for variable, values, at in zip(variables, filled.T, match_columns(table, variables), strict=True):
            gaps, column = np.isnan(table.columns[at].values), frame.iloc[:, at]
            if gaps.any():
                cells = column.to_numpy(object, copy=True)
                cells[gaps] = (
                    values[gaps] if variable.labels is None else [variable.labels[int(code)] for code in values[gaps]]
                )
                result.isetitem(at, _like(column, cells, gaps))
        return result if is_frame(X) else result.to_numpy(object)

    def _training_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not hasattr(self, "feature_names_in_") or table_of(frame[:0]).names is None:
            return frame
        find = Finder(list(frame.columns))
        for name in self.feature_names_in_:
            if len(find(name)) != 1:
                raise DataError(f"the table needs one column named {name!r}")
        return frame.iloc[:, [find(name)[0] for name in self.feature_names_in_]]


def _like(column: pd.Series, cells: np.ndarray, gaps: np.ndarray) -> pd.Series:
    """The cells in the column's type, if that holds them."""
    if column.dtype.kind in "Mm":
        start = pd.Timedelta(0) if column.dtype.kind == "m" else pd.Timestamp(0, tz=column.dt.tz)
        cells[gaps] = list(start + pd.to_timedelta(cells[gaps].astype(float), unit="s").round("us"))
    series = pd.Series(cells, column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return series.astype(
            pd.CategoricalDtype(list(dict.fromkeys([*column.cat.categories, *cells[gaps]])), column.cat.ordered)
        )
    try:
        return series.astype(column.dtype)
    except (TypeError, ValueError):
        return series.infer_objects()
