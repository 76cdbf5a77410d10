"""Density estimation."""

from typing import Any, Self

import jax
import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from jspn.door.rows import as_rows
from jspn.queries.labels import decode
from jspn.queries.sampling import sample
from jspn.relations.likelihood import log_likelihoods
from jspn.sklearn.base import SPNEstimator


class SPNDensity(DensityMixin, SPNEstimator):
    """An SPN as a density estimator. After `fit`, ``model_`` is the `Model`.

    >>> from jspn.sklearn import SPNDensity
    >>> print(f"{SPNDensity().fit([[0, 0], [1, 1]] * 50).score([[1, 1]]):.1f}")
    -0.7
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        self._learn(X, sample_weight)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-likelihood of each row. It is estimated from draws where a row has a sum but lacks several terms."""
        X = self._checked(X, reset=False)
        cells = self._cells(X) if self.unknown == "missing" else as_rows(X, self._differences().columns)
        return log_likelihoods(self.model_, cells)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Any:
        """Draws rows: a DataFrame if the model has names, labels or dates, otherwise an array."""
        check_is_fitted(self, "model_")
        key = jax.random.key(check_random_state(random_state).randint(2**31))
        rows = np.array(sample(*self.model_, key, n_samples), float)
        differences = self._differences()
        # Without a frame, differences give the columns their positions as names.
        has_names = self._frame_columns is not None or not differences.at
        is_labelled = any(
            (each.name and has_names) or each.labels or (each.form and each.form.in_words)
            for each in differences.columns
        )
        return decode(self.model_.circuit, rows) if is_labelled else differences.columns_of(rows)
