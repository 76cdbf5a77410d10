"""Every way in checks rows and weights alike."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.door import rows

X = np.array([[0, 1], [1, 0], [1, 1]])
WAYS_IN = {
    "objective": lambda model, rows: jspn.objective(*model, rows),
    "reference": lambda model, rows: jspn.objective(*model, rows, engine="reference"),
    "fit": lambda model, rows: jspn.fit(jspn.cccp(model.circuit), model.params, rows),
    "stream": lambda model, rows: jspn.expected_counts(*model, [rows]),
    "learner": lambda model, rows: jspn.chow_liu(rows),
    "validation": lambda model, rows: jspn.auto(X, rows),
    "mixture": lambda model, rows: jspn.mixture([model], valid=rows),
    "plot.marginals": lambda model, rows: jspn.plot.marginals(*model, rows),
    "plot.density": lambda model, rows: jspn.plot.density(*model, 0, rows),
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize(
    ("weight", "message"),
    [([1, -1, 1], "row 1: its weight -1"), ([1, 1, np.nan], "row 2: its weight nan"), ([1, 1], "3 rows, but")],
)
def test_bad_weights_are_named(example, way, weight, message):
    with pytest.raises(jspn.DataError, match=message):
        WAYS_IN[way](example, jspn.Batch(X, weight))


@pytest.mark.parametrize("bad", [np.array([[0, 0], [0, 5]]), [np.array([[0, 0]]), np.array([[0, 5]])]])
def test_an_error_carries_its_split(example, bad):
    for train, valid, split in [(bad, X, None), (X, bad, "valid")]:
        with pytest.raises(jspn.DataError, match="^" + "in valid, " * bool(split) + "row 1, column 1") as caught:
            jspn.fit(jspn.cccp(example.circuit), example.params, train, valid)
        error = pickle.loads(pickle.dumps(caught.value))
        assert (error.split, error.row) == (split, 1)


def test_validation_rows_are_converted_once(monkeypatch):
    train, valid, converted = pd.DataFrame({"pet": ["cat", "dog"] * 9}), pd.DataFrame({"pet": ["cat"]}), []
    table_of = rows.table_of
    monkeypatch.setattr(rows, "table_of", lambda x: (converted.append(x is valid), table_of(x))[1])
    jspn.auto(train, valid, effort=0.001)
    assert sum(converted) == 1
