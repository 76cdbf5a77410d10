"""A column remembers what it is, in any data frame and any file."""

import datetime as dt
import pickle
from decimal import Decimal

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jspn
from jspn.sklearn import SPNDensity, SPNImputer
from tests.oracles import assert_close

N = 24
STEPS = np.random.default_rng(0).integers(0, 300, N)
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(STEPS, unit="D")
COLUMNS = {
    "day": DAYS.as_unit("ns"),
    "old": np.array("0001-01-01", "M8[s]") + (STEPS * 10**9).astype("m8[s]"),
    "date": list(DAYS.date),
    "zoned": (DAYS + pd.to_timedelta(STEPS, unit="min")).tz_localize("UTC").tz_convert("America/New_York"),
    "arrow date": pd.array(DAYS.date, "date32[pyarrow]"),
    "arrow moment": pd.array(DAYS + pd.Timedelta("1s"), "timestamp[ms][pyarrow]"),
    "time": [dt.time(step % 24, step % 60) for step in STEPS],
    "duration": pd.to_timedelta(STEPS - 100, unit="h"),
    "bool": STEPS > 150,
    "boolean": pd.array(STEPS > 99, "boolean"),
    "year": pd.array(STEPS + 1900, "Int32"),
    "small": (STEPS % 3).astype(np.uint8),
    "ordered": pd.Categorical(np.where(STEPS > 99, "low", "high"), ["low", "none", "high"], ordered=True),
    "money": [Decimal(int(step)).scaleb(-2) for step in STEPS],
    "price": [f"${step * 10.01:,.2f}" for step in STEPS],
    "interval": pd.cut(STEPS, [-1, 100, 200, 300]),
    "month": pd.PeriodIndex(["2020-01", "2020-02"] * 12, freq="M"),
    7: STEPS / 7,
    ("a", 1): STEPS / 9,
}
FRAME = pd.DataFrame(COLUMNS)
PORTABLE = FRAME.drop(columns=["interval", "month", 7, ("a", 1)])


@pytest.fixture(scope="module")
def model():
    return jspn.learn_spn(FRAME, min_rows=N + 1)


def test_columns_come_back_as_they_were(model, tmp_path):
    jspn.save(tmp_path / "model.jspn", *model)
    for circuit in (
        model.circuit,
        jspn.load(tmp_path / "model.jspn").circuit,
        pickle.loads(pickle.dumps(model.circuit)),
    ):
        pd.testing.assert_frame_equal(jspn.decode(circuit, jspn.encode(circuit, FRAME)), FRAME)
    drawn = jspn.decode(model.circuit, jspn.sample(*model, jax.random.key(0), 200))
    assert drawn.dtypes.tolist() == FRAME.dtypes.tolist()
    assert (drawn["day"] == drawn["day"].dt.normalize()).all() and drawn["old"].dt.year.between(1, 9999).all()
    assert jspn.decode(model.circuit, np.full(len(COLUMNS), np.nan)).isna().all(axis=None)


@pytest.mark.parametrize("format", ["csv", "xlsx", "parquet"])
def test_a_model_of_a_frame_scores_it_in_any_file(format, tmp_path):
    frame = PORTABLE if format == "parquet" else FRAME.drop(columns=[("a", 1)])
    circuit, path = jspn.learn_spn(frame, min_rows=N + 1).circuit, tmp_path / f"table.{format}"
    if format == "xlsx":  # which has no zones, so the clock's time stands
        frame.assign(zoned=frame.zoned.dt.tz_localize(None)).to_excel(path)
    elif format == "csv":  # pandas 2 would write the year 0381 as 381
        frame.assign(old=frame.old.astype(str).str.zfill(19)).to_csv(path)
    else:
        frame.to_parquet(path)
    assert_close(jspn.encode(circuit, jspn.read_table(path)), jspn.encode(circuit, frame), 1e-12)


def with_gaps(frame):
    return frame.apply(lambda column: column if column.dtype in (bool, np.uint8) else column.mask(STEPS % 5 == 0))


def test_the_imputer_keeps_every_type_and_cell():
    gaps = with_gaps(FRAME).set_axis(STEPS)
    imputer = SPNImputer(min_rows=N + 1).fit(gaps)
    filled = imputer.transform(gaps.iloc[:, ::-1])
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled[STEPS % 5 != 0], gaps[STEPS % 5 != 0])
    assert filled["day"].dt.year.eq(2021).all() and filled["price"].str.fullmatch(r"\$[\d,]+\.\d\d").all()
    assert {type(cell) for cell in filled["date"]} == {dt.date} and {type(cell) for cell in filled["money"]} == {
        Decimal
    }
    from_array = pd.DataFrame(imputer.transform(gaps.to_numpy()), filled.index, filled.columns)
    assert_close(*(jspn.encode(imputer.model_.circuit, each) for each in (from_array, filled)), 1e-12)


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas], ids=["arrow", "polars"])
def test_other_frames_are_read_and_filled_alike(convert):
    gaps = with_gaps(PORTABLE)
    imputer, other = SPNImputer(min_rows=N + 1).fit(gaps), convert(gaps)
    circuit = imputer.model_.circuit
    assert_close(jspn.encode(circuit, convert(gaps.iloc[:, ::-1])), jspn.encode(circuit, gaps), 1e-12)
    filled = SPNImputer(min_rows=N + 1).fit_transform(other)
    assert type(filled) is type(other) and filled.schema == other.schema
    assert_close(jspn.encode(circuit, filled), jspn.encode(circuit, imputer.transform(gaps)), 1e-9)


def test_a_lazy_frame_is_refused():
    with pytest.raises(jspn.DataError, match="collect"):
        jspn.learn_spn(pl.LazyFrame({"a": [0, 1]}))


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_whole_numbers_are_names(order):
    frame = pd.DataFrame([[0.5, 10.5, 20.5], [0.7, 10.7, 20.7]])
    circuit = jspn.learn_spn(frame[order]).circuit
    for other in (frame, frame[[1, 2, 0]], frame.assign(extra=1)):
        assert_close(jspn.encode(circuit, other), frame[order])
    assert jspn.decode(circuit, frame).columns.tolist() == order


def test_an_estimator_reads_the_array_of_its_frame():
    frame = pd.DataFrame({"id": range(N), "grade": pd.Categorical([30, 10] * 12), "x": STEPS / 3})
    with pytest.warns(UserWarning, match="'id'|feature names"):
        density = SPNDensity(min_rows=N + 1).fit(frame)
        assert_close(density.score_samples(frame.to_numpy()), density.score_samples(frame))


def table(folder, cells, **options):
    (folder / "table.tsv").write_text("a\tb\n" + "".join(f"{cell}\t{row % 2}\n" for row, cell in enumerate(cells)))
    return jspn.read_table(folder / "table.tsv", **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0001-01-01", "9999-12-31"], ["0001-01-01", "9999-12-31"]),
        (["1/2/2024", "13/2/2024"], ["2024-02-01", "2024-02-13"]),
        (["1/2/24 12:05 AM", "2/13/99 1:05:09 pm"], ["2024-01-02T00:05", "1999-02-13T13:05:09"]),
        (["01.02.2024", "2024/3/4"], ["2024-02-01", "2024-03-04"]),
        (["5 Sept 2020", "March 3rd, 1999", "07-FEB-21"], ["2020-09-05", "1999-03-03", "2021-02-07"]),
        (["Tue, 01 Jun 2021 10:00:00 GMT", "2021-06-01T12:00:00.5-0230"], ["2021-06-01T10", "2021-06-01T14:30:00.5"]),
    ],
)
def test_spellings_of_dates(cells, expected, tmp_path):
    seconds = np.array(expected, "M8[ms]").astype(np.int64) / 1000
    assert_close(np.asarray(table(tmp_path, cells))[:, 0], seconds, 1e-15)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,250.00", "-$3.50", "($2.00)", "7"], [1250, -3.5, -2, 7]),
        (["$1,250", "$900"], [1250, 900]),
        (["1.250,50 €", "3,00 €"], [1250.5, 3]),
        (["12 kg", "3.5kg"], [12, 3.5]),
        (["15%", "2.5 %"], [15, 2.5]),
        (["9:30", "11 PM"], [34200, 82800]),
        (["26:00:01", "-1 days +23:00:00", "2 days"], [93601, -3600, 172800]),
    ],
)
def test_amounts_and_times(cells, expected, tmp_path):
    assert_close(np.asarray(table(tmp_path, cells))[:, 0], expected)


@pytest.mark.parametrize("cells", [["007", "07", "7"], ["12E3", "13E2"], ["12A", "14A"], ["1.2.10", "1.3.11"]])
def test_codes_are_labels(cells, tmp_path):
    assert jspn.learn_spn(table(tmp_path, cells * 2)).circuit.variables[0].labels == tuple(cells)


@pytest.mark.parametrize("cells", [["1.1", "1.10"], ["+1", "2"], ["$5", "$6"], ["01/02/2024", "02/01/2024"]])
def test_a_declared_label_keeps_its_spelling(cells, tmp_path):
    rows = table(tmp_path, cells)
    circuit = jspn.learn_spn(rows, variables={"a": "categorical"}).circuit
    assert jspn.decode(circuit, rows)["a"].tolist() == cells


def test_day_and_month_in_doubt(tmp_path):
    cells = ["01/02/2024", "03/04/2024"]
    with pytest.raises(jspn.DataError, match="column 'a': in '01/02/2024', day and month.*dayfirst option"):
        jspn.learn_spn(table(tmp_path, cells))
    assert jspn.learn_spn(table(tmp_path, cells), variables={"a": "ignore"}).circuit.num_variables == 1
    for dayfirst, months in [(True, [2, 4]), (False, [1, 3])]:
        circuit = jspn.learn_spn(table(tmp_path, cells, dayfirst=dayfirst)).circuit
        assert jspn.decode(circuit, table(tmp_path, cells))["a"].dt.month.tolist() == months  # as in training
    with pytest.raises(jspn.DataError, match="'02/13/2024' is not a date like the others"):
        jspn.learn_spn(table(tmp_path, [f"{day}/02/2024" for day in range(10, 25)] + ["02/13/2024"]))


def test_another_unit_is_refused(tmp_path):
    for trained, cell in [("5 kg", "5 lb"), ("0.5", "50%"), ("2020-01-01", "44000"), ("5", "2020-01-01")]:
        circuit = jspn.learn_spn(table(tmp_path, [trained] * 2)).circuit
        with pytest.raises(jspn.DataError, match=f"row 0, column 'a': '{cell}' is not a"):
            jspn.encode(circuit, table(tmp_path, [cell] * 2))


def test_what_a_sheet_shows_is_what_its_text_says(tmp_path):
    book = openpyxl.Workbook()
    for row in [("a", "b"), (0.15, 501), (0.4, 1234)]:
        book.active.append(row)
    for share, code in book.active.iter_rows(min_row=2):
        share.number_format, code.number_format = "0%", "00000"
    book.save(tmp_path / "book.xlsx")
    (tmp_path / "text.csv").write_text("a,b\n15%,00501\n40%,01234\n")
    tables = [jspn.read_table(tmp_path / name) for name in ("book.xlsx", "text.csv")]
    for trained in tables:
        circuit = jspn.learn_spn(trained).circuit
        assert circuit.variables[1].labels == ("00501", "01234")
        assert_close(*(jspn.encode(circuit, each) for each in tables))


def test_na_is_a_label_where_something_else_marks_the_gaps(tmp_path):
    in_a_frame = jspn.learn_spn(pd.DataFrame({"a": ["NA", "EU", None], "b": [0, 1, 0]})).circuit
    beside_blanks = jspn.learn_spn(table(tmp_path, ["NA", "EU", ""])).circuit
    as_a_gap = jspn.learn_spn(table(tmp_path, ["NA", "EU", "US"])).circuit
    for rows in (table(tmp_path, ["NA", "EU"]), pd.DataFrame({"a": ["NA", "EU"], "b": 0})):
        firsts = [jspn.encode(circuit, rows)[0, 0] for circuit in (in_a_frame, beside_blanks, as_a_gap)]
        assert_close(firsts, [1, 1, np.nan])
    assert_close(np.asarray(table(tmp_path, ["NA", "1.5", ""]))[:, 0], [np.nan, 1.5, np.nan])
    with pytest.raises(jspn.DataError, match="the label 'N/A' was not seen"):
        jspn.encode(in_a_frame, pd.DataFrame({"a": ["N/A"], "b": 0}))
