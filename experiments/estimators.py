"""Compares jspn's estimators with scikit-learn's on its bundled data, for docs/results.md.

python -m experiments.estimators
"""

import warnings

import jax
import numpy as np
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.records import ROOT, markdown_table, replace_block
from jspn.sklearn import SPNClassifier, SPNImputer

FOLDS, MISSING = 5, 0.3


def scores(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Means over folds, with all settings at their defaults."""
    gappy, folds = np.where(np.random.default_rng(0).random(x.shape) < MISSING, np.nan, x), []
    for train, test in StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(x, y):
        classifiers = [
            SPNClassifier(),
            make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(max_iter=1000)),
        ]
        fitted = [each.fit(x[train], y[train]) for each in classifiers]
        folds.append([each.score(rows[test], y[test]) for rows in (x, gappy) for each in fitted])
        for imputer in (SPNImputer(), IterativeImputer(random_state=0), SimpleImputer()):
            error = (imputer.fit(gappy[train]).transform(gappy[test]) - x[test]) / x.std(0)
            folds[-1].append(np.sqrt((error[np.isnan(gappy[test])] ** 2).mean()))
        jax.clear_caches()
    return np.mean(folds, axis=0)


def main() -> None:
    warnings.filterwarnings("ignore", module="sklearn")
    results = {
        name: scores(*getattr(datasets, f"load_{name}")(return_X_y=True)) for name in ("iris", "wine", "breast_cancer")
    }
    tables = {
        "classifier": (
            ["`SPNClassifier`", "logistic regression", "`SPNClassifier`, missing", "logistic regression, missing"],
            slice(4),
        ),
        "imputer": (["`SPNImputer`", "`IterativeImputer`", "column means"], slice(4, None)),
    }
    for block, (header, part) in tables.items():
        text = markdown_table(
            ["data", *header], [[name, *(f"{value:.3f}" for value in row[part])] for name, row in results.items()]
        )
        replace_block(ROOT / "docs" / "results.md", block, text)
        print(text)


if __name__ == "__main__":
    main()
