import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jspn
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


def test_a_placeholder_and_a_moved_constant_do_no_harm():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=300)
    x = np.column_stack([rng.normal(5 * y), np.zeros(300)])
    x[0, 0] = -999_999_999
    assert SPNClassifier().fit(x, y).score(x[1:] + np.array([[0, 3]]), y[1:]) > 0.95


def test_the_auto_classifier_learns_an_interaction_among_noise():
    x = np.random.default_rng(0).normal(size=(3000, 5))
    y = np.array(["same", "other"])[(x[:, 0] * x[:, 1] < 0) * 1]
    classifier = SPNClassifier(method="auto", effort=0.012, variables={4: "real"}).fit(x[:2000], y[:2000])
    assert classifier.score(x[2000:], y[2000:]) > 0.9
    assert abs(jspn.log_partition(*classifier.model_)) < 1e-4
    assert abs(classifier.predict_proba([[np.nan, 1, 0, 0, 0]])[0, 0] - 0.5) < 0.2


def test_the_auto_density_takes_weights():
    x = np.arange(200.0)[:, None] / 7
    density = SPNDensity(method="auto", effort=0.001).fit(x, sample_weight=np.where(x[:, 0] < x.mean(), 9, 1))
    assert abs((density.sample(2000, random_state=0) < x.mean()).mean() - 0.9) < 0.04
    with pytest.raises(ValueError, match="method must be"):
        SPNDensity(method="best").fit(x)


def test_multiple_imputation_keeps_the_cells_and_varies_the_gaps(flowers):
    _, gappy, _ = flowers
    first, second = SPNImputer(min_rows=60).fit(gappy).sample(gappy, 2, random_state=0)
    assert first.notna().all(axis=None) and first.where(gappy.notna()).equals(gappy)
    assert (first != second).sum().sum() > gappy.isna().sum().sum() / 2


@pytest.mark.parametrize("library", ["arrow", "polars"])
def test_frames_of_other_libraries_keep_their_types(library):
    columns = {"floor": [1, 2] * 15, "area": [30.5, 61.5] * 15, "wing": ["east", "west"] * 15}
    columns = {name: [*cells[:at], None, *cells[at + 1 :]] for at, (name, cells) in enumerate(columns.items())}
    frame = pytest.importorskip("polars").DataFrame(columns)
    if library == "arrow":
        frame = pytest.importorskip("pyarrow").table(frame)  # which has its text as string_view
    imputer = SPNImputer().fit(frame)
    filled = imputer.transform(frame)
    assert filled.schema == frame.schema and str(filled["wing"][2]) == "east"
    filled = imputer.set_output(transform="pandas").transform(frame)
    assert [dtype.kind for dtype in filled.dtypes[:2]] == ["i", "f"] and filled.notna().all(axis=None)


def test_arrow_categories_that_are_views_keep_their_order():
    arrow = pytest.importorskip("pyarrow")
    labels = arrow.array(["west", "north", "east"], arrow.string_view())
    wing = arrow.DictionaryArray.from_arrays(arrow.array([None, 0] + [2, 0] * 14, arrow.int8()), labels, ordered=True)
    frame = arrow.table({"floor": [1, 2] * 15, "wing": wing})
    filled = SPNImputer().fit(frame).transform(frame)
    assert filled.schema == frame.schema and filled["wing"].to_pylist() == ["east", "west"] * 15
    assert filled["wing"].combine_chunks().dictionary.to_pylist() == labels.to_pylist()
