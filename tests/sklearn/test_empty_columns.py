"""A column that has only nulls, as in a single row, is filled with the right values and keeps its type."""

import datetime as dt
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jspn.sklearn import SPNImputer

GROUPS = ["x", "y"]
CELLS = {
    "boolean": [True, False],
    "date": [dt.date(2020, 1, 1), dt.date(2020, 3, 1)],
    "time": [dt.time(1), dt.time(2, 30)],
    "duration": [dt.timedelta(1), dt.timedelta(2)],
    "whole": [3, 200],
    "decimal": [Decimal("1.50"), Decimal("2.25")],
    "label": ["a", "b"],
    "amount": ["$1.50", "$2.25"],
    "number as text": ["3", "200"],
}


def trained_on(cells, frame_of):
    return SPNImputer(relations=[]).fit(frame_of({"cell": cells * 15, "group": GROUPS * 15}))


@pytest.mark.parametrize("kind", CELLS)
def test_pandas(kind):
    filled = trained_on(CELLS[kind], pd.DataFrame).transform(pd.DataFrame({"cell": [None, None], "group": GROUPS}))
    assert filled["cell"].tolist() == CELLS[kind]


@pytest.mark.parametrize("kind", CELLS)
def test_polars(kind):
    imputer, whole = trained_on(CELLS[kind], pl.DataFrame), pl.DataFrame({"cell": CELLS[kind], "group": GROUPS})
    filled = imputer.transform(whole.with_columns(cell=pl.lit(None, whole["cell"].dtype)))
    assert (filled.schema, filled.rows()) == (whole.schema, whole.rows())
    assert imputer.transform(whole.with_columns(cell=None)).rows() == whole.rows()


@pytest.mark.parametrize("kind", CELLS)
def test_arrow(kind):
    imputer, whole = trained_on(CELLS[kind], pa.table), pa.table({"cell": CELLS[kind], "group": GROUPS})
    assert imputer.transform(whole.set_column(0, "cell", pa.nulls(2, whole["cell"].type))).equals(whole)
    assert imputer.transform(whole.set_column(0, "cell", pa.nulls(2))).to_pydict() == whole.to_pydict()


@pytest.mark.parametrize("kind", ["boolean", "date", "time"])
def test_the_type_of_a_polars_column_holds_after_training_on_text(kind):
    imputer = trained_on(list(map(str, CELLS[kind])), pl.DataFrame)
    whole = pl.DataFrame({"cell": CELLS[kind], "group": GROUPS})
    assert imputer.transform(whole.with_columns(cell=pl.lit(None, whole["cell"].dtype))).rows() == whole.rows()


def test_a_polars_column_of_text_gets_text():
    empty = pl.DataFrame({"cell": pl.Series([None, None], dtype=pl.String), "group": GROUPS})
    filled = trained_on(CELLS["duration"], pl.DataFrame).transform(empty)
    assert list(map(pd.Timedelta, filled["cell"])) == CELLS["duration"]


@pytest.mark.parametrize("first", [None, True])
def test_truth_values_fill_a_boolean_column_after_training_on_their_words(first):
    imputer = trained_on(["TRUE", "FALSE"], pd.DataFrame)
    in_pandas = imputer.transform(pd.DataFrame({"cell": pd.array([first, None], "boolean"), "group": GROUPS}))["cell"]
    in_polars = imputer.transform(pl.DataFrame({"cell": pl.Series([first, None], dtype=pl.Boolean), "group": GROUPS}))
    assert in_pandas.dtype == "boolean"
    assert in_pandas.tolist() == in_polars["cell"].to_list() == [True, False]
