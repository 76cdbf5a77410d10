"""Imputation."""

from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state

from jspn.errors import DataError
from jspn.relations.imputation import Method, imputed
from jspn.settings import require_count
from jspn.sklearn.base import SPNEstimator
from jspn.tables.encoding import encode_table
from jspn.tables.filling import fills_for
from jspn.tables.frames import is_frame, table_of
from jspn.tables.matching import Finder
from jspn.tables.patched_frames import patched_native, patched_series
from jspn.tables.table import Table
from jspn.tables.values import as_series


class SPNImputer(OneToOneFeatureMixin, TransformerMixin, SPNEstimator):
    """Fills each missing cell with its most probable label, or its posterior median.

    A number with parametric leaves gets its mean instead.
    Observed cells come back unchanged. A data frame gives one of its own kind, with the training columns in
    their types. A column that was left out of the model, as an empty one is, is not filled.

    >>> from jspn.sklearn import SPNImputer
    >>> SPNImputer().fit([[0, 0], [1, 1]] * 50).transform([[1, np.nan]]).tolist()
    [[1.0, 1.0]]
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        self._learn(X, sample_weight)
        return self

    def transform(self, X: Any) -> Any:
        return self._filled(X, "marginal", jax.random.key(0))

    def sample(self, X: Any, n_samples: int = 5, random_state: Any = None) -> list[Any]:
        """Multiple imputation: copies of ``X``, in each of which every row has its missing cells drawn jointly."""
        require_count(1, n_samples=n_samples)
        keys = jax.random.split(jax.random.key(check_random_state(random_state).randint(2**31)), n_samples)
        return [self._filled(X, "sample", key) for key in keys]

    def _filled(self, X: Any, method: Method, key: jax.Array) -> Any:
        rows = self._checked(X, reset=False)
        variables = self._differences().columns
        if isinstance(rows, np.ndarray):
            is_known = [variable.form is None or variable.form.meaning != "empty" for variable in variables]
            guesses = imputed(self.model_, self._cells(rows), method, key)
            return np.where(np.isnan(rows) & is_known, guesses, rows).astype(rows.dtype)
        frame = rows.to_frame() if isinstance(rows, Table) else rows
        kept = self._training_columns(frame)
        table = table_of(frame := frame.iloc[:, kept])
        guesses = imputed(self.model_, self._cells(table), method, key)
        columns = encode_table(table, variables, self.unknown)
        fills = dict(zip(columns, map(fills_for, columns.values(), variables, guesses.T), strict=True))
        is_foreign = is_frame(X) and X is not rows
        if is_foreign and not self._gives_pandas():
            return patched_native(X, kept, fills)
        result = frame.copy()
        for (at, cells), variable, numbers in zip(fills.items(), variables, guesses.T, strict=True):
            if cells:
                result.isetitem(at, patched_series(frame.iloc[:, at], cells, as_series(variable, numbers[:1]).dtype))
        if is_foreign:
            return _with_number_types(result)
        return result if X is rows else result.to_numpy(_result_type(X))

    def _gives_pandas(self) -> bool:
        """As `set_output` asks. scikit-learn itself would convert another kind of frame through an array of objects."""
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        return bool(chosen == "pandas")

    def _training_columns(self, frame: pd.DataFrame) -> list[int]:
        """Their positions in ``frame``."""
        is_named = list(frame.columns) != list(range(frame.shape[1]))
        if self._frame_columns is None or not (is_named or set(self._frame_columns) == set(frame.columns)):
            return list(range(frame.shape[1]))
        find = Finder(list(map(str, frame.columns)))
        found = [find(str(name)) for name in self._frame_columns]
        if all(len(each) == 1 for each in found):
            return [each[0] for each in found]
        if list(self._frame_columns) == list(range(frame.shape[1])):
            return list(self._frame_columns)
        missing = next(name for name, each in zip(self._frame_columns, found, strict=True) if len(each) != 1)
        raise DataError(f"the table needs one column named {missing!r}")


def _with_number_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers and truth values were held as objects, so that their missing cells would not make them floats."""
    frame = frame.infer_objects()
    for at in np.flatnonzero(frame.dtypes == "object"):
        if pd.api.types.infer_dtype(frame.iloc[:, at]) in ("integer", "boolean"):
            frame.isetitem(at, frame.iloc[:, at].convert_dtypes())
    return frame


def _result_type(X: Any) -> Any:
    dtype = np.asarray(X).dtype
    return dtype if dtype.kind in "fMm" else float if dtype.kind in "biu" else object
