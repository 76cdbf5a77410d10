import numpy as np
import pandas as pd
import pytest

import jspn
from tests.oracles import assert_close
from tests.tables.people import CLEAN, CODES, FRAME


@pytest.fixture(scope="module")
def model():
    return jspn.learn_spn(FRAME)


def test_labels_and_names(model):
    assert [(v.name, v.labels) for v in model.circuit.variables][::3] == [
        ("city", ("München", "Oslo")),
        ("smokes", ("no", "yes")),
    ]
    assert jspn.decode(model.circuit, CODES).to_csv(index=False, lineterminator="\n") == CLEAN
    assert_close(jspn.log_prob(*model, FRAME.iloc[1]), jspn.log_prob(*model, CODES)[1])
    with pytest.raises(jspn.DataError, match="row 1, column 'city': the label 'Rome'"):
        jspn.log_prob(*model, FRAME.replace("Oslo", "Rome"))
    assert np.isnan(jspn.encode(model.circuit, FRAME.replace("Oslo", "Rome"), unknown="missing")[1, 0])
    with pytest.raises(jspn.DataError, match="no column 'kids'"):
        jspn.log_prob(*model, FRAME.drop(columns="kids"))


def test_spellings_of_one_label_are_merged():
    with pytest.warns(UserWarning, match="is taken for 'New York'"):
        circuit = jspn.learn_spn(
            pd.DataFrame({"city": ["NEW YORK", "New York", "New\u00a0York", "Oslo", "New York"]})
        ).circuit
    assert circuit.variables[0].labels == ("New York", "Oslo")


def test_pandas_types():
    frame = pd.DataFrame(
        {
            "flag": pd.array([True, None, False], "boolean"),
            "grade": pd.Categorical([30, 10, 10], [30, 20, 10]),
            "when": pd.to_datetime(["2020-01-01", None, "2020-01-02"]),
            "gene": ["Aa", "aa", "AA"],
        }
    )
    assert_close(
        jspn.encode(jspn.learn_spn(frame, variables={"gene": "categorical"}).circuit, frame),
        [[1, 0, 1577836800, 1], [np.nan, 2, np.nan, 2], [0, 2, 1577923200, 0]],
        0,
    )


def test_identifiers_and_stray_text_are_pointed_out():
    frame = pd.DataFrame({"id": range(50), "text": [f"note {i}" for i in range(50)], "x": np.linspace(0, 1, 50)})
    with pytest.warns(UserWarning, match="is left out") as warned:
        assert [variable.name for variable in jspn.learn_spn(frame).circuit.variables] == ["x"]
    assert len(warned) == 2
    with pytest.raises(jspn.DataError, match="row 49, column 'x': 'n.a.' is not a number"):
        jspn.learn_spn(frame[["x"]].astype(object).replace(1.0, "n.a."))
