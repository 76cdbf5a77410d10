import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from jspn.sklearn import SPNClassifier, SPNDensity, SPNImputer


@parametrize_with_checks([SPNDensity(), SPNClassifier(), SPNImputer()])
def test_the_conventions_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def flowers():
    frame, target = load_iris(return_X_y=True, as_frame=True)
    frame["size"] = np.where(frame.iloc[:, 2] > 4, "large", "small")
    return frame, frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1), np.array(["a", "b", "c"])[target]


def test_a_grid_search_over_a_pipeline(flowers):
    _, gappy, target = flowers
    search = GridSearchCV(
        make_pipeline(SPNImputer(min_rows=60), SPNClassifier(min_rows=60)),
        {"spnclassifier__smoothing": [0.2, 1]},
        cv=2,
        error_score="raise",
    )
    assert search.fit(gappy, target).best_score_ > 0.85


def test_the_imputer_beats_the_mean_and_keeps_labels(flowers):
    frame, gappy, _ = flowers
    filled = SPNImputer().fit(gappy).transform(gappy.iloc[:, ::-1].assign(other=1))
    pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
    numbers = frame.columns[:4]
    assert ((filled[numbers] - frame[numbers]) ** 2).sum().sum() < 0.4 * (
        (gappy[numbers].fillna(gappy[numbers].mean()) - frame[numbers]) ** 2
    ).sum().sum()
    assert (filled["size"] == frame["size"]).mean() > 0.97


def test_the_density_samples_with_labels(flowers):
    density = SPNDensity(min_rows=60).fit(flowers[1])
    assert set(density.sample(50, random_state=0)["size"]) == {"large", "small"}
    with pytest.raises(ValueError, match="'huge'"):
        density.score(flowers[0].replace("large", "huge"))
