"""`impute` changes gaps and nothing else, from any format to any other. Other libraries read the results."""

import csv
import datetime as dt
import io
import itertools
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import BarChart, Reference

import jspn
from jspn.cli.main import main

FORMATS = ["csv", "tsv", "xlsx", "parquet", "json"]
ROWS = 24


def random_columns(seed):
    """Those that the model has come first. Each row keeps its last cell, so that none is blank."""
    rng = np.random.default_rng(seed)

    def among(*cells):
        return [cells[index] for index in rng.permutation(np.arange(ROWS) % len(cells))]

    modelled = {
        "region": among("NA", "EU", 'a "b", c', "two\nlines", "cr\rhere", "Zürich"),
        "zip": among("01234", "00501", "90210"),
        "price": [f"${price:,.2f}" for price in rng.uniform(900, 1100, ROWS)],
        "day": [dt.date(2021, 3, 1) + dt.timedelta(int(days)) for days in rng.integers(200, size=ROWS)],
        "+/-": among(True, False),
        "count": rng.integers(1990, 2020, ROWS).tolist(),
        "x": rng.normal(size=ROWS).tolist(),
    }
    others = {
        "chip": [12345678901234567 + 2 * row for row in range(ROWS)],
        "code": among("12E3", "7E10", "5E1"),
        "version": among("1.1", "1.10"),
        "born": among(dt.date(1, 1, 1), dt.date(1850, 5, 6), dt.date(9999, 12, 31)),
        "note": among(" padded ", "#N/A", "a;b|c", "<&>", "+1"),
    }
    columns = modelled | others
    for name in list(columns)[:-1]:
        for row in rng.choice(ROWS, 2, replace=False):
            columns[name][row] = None
    return columns, list(modelled)


def write(path, columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if path.suffix == ".parquet":
        pq.write_table(pa.table(columns), path)
    elif path.suffix == ".json":
        path.write_text(json.dumps({"columns": rows[0], "rows": rows[1:]}, default=str))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([str(cell) if type(cell) is int and cell > 1e15 else cell for cell in row])
        for cell in itertools.chain(*book.active):
            cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
        book.save(path)
    else:
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter="," if path.suffix == ".csv" else "\t").writerows(rows)


def read(path):
    """The header and the rows, each cell as text."""
    if path.suffix == ".parquet":
        columns = pq.read_table(path).to_pydict()
        rows = [columns, *zip(*columns.values(), strict=True)]
    elif path.suffix == ".json":
        content = json.loads(path.read_text())
        rows = [content["columns"], *content["rows"]]
    elif path.suffix == ".xlsx":
        rows = openpyxl.load_workbook(path).active.values
    else:
        with open(path, newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t"))
    return np.array([["" if cell is None else str(cell).removesuffix(" 00:00:00") for cell in row] for row in rows])


def learned(folder, table, **options):
    model = jspn.learn_spn(table, min_rows=10**6, **options)
    jspn.save(folder / "model.jspn", *model)
    return model


def impute(folder, source, target, *flags):
    return main(["impute", str(folder / "model.jspn"), str(folder / source), "-o", str(folder / target), *flags])


@pytest.mark.parametrize("source", FORMATS)
def test_every_pair_of_formats(source, tmp_path, capsys):
    columns, modelled = random_columns(FORMATS.index(source))
    write(path := tmp_path / f"in.{source}", columns)
    model = learned(tmp_path, jspn.read_table(path), variables=dict.fromkeys(columns.keys() - modelled, "ignore"))
    before = read(path)
    for target in FORMATS:
        assert impute(tmp_path, path.name, f"out.{target}") == 0
        assert "filled " + ", ".join(f"2 in column {name!r}" for name in modelled) in capsys.readouterr().err
        after = read(tmp_path / f"out.{target}")
        is_filled = (before == "") & np.isin(before[0], modelled)
        assert after[~is_filled].tolist() == before[~is_filled].tolist(), target
        region, zip_code, price, day, sign, count, x = after.T[is_filled.T].reshape(-1, 2)[:, 0].tolist()
        assert {region, zip_code, sign} <= set(before.flat)
        assert (price[0], price[-3], day[:4], len(day)) == ("$", ".", "2021", 10)
        assert 1990 < int(count) < 2020 and abs(float(x)) < 1
        again = jspn.encode(model.circuit, jspn.read_table(tmp_path / f"out.{target}"))
        assert np.allclose(
            again[~is_filled[1:, :7]], jspn.encode(model.circuit, jspn.read_table(path))[~is_filled[1:, :7]]
        )
        assert not np.isnan(again).any()


@pytest.mark.parametrize("target", FORMATS)
@pytest.mark.parametrize("count", [1, 30])
def test_all_that_is_drawn_is_read_again(target, count, tmp_path):
    labels = ["=1+1", "'=x", "a\rb", "x\ty", "1,5", "-", "NA", "2020", "é" * 300]
    frame = pd.DataFrame(
        {"2019": labels * 4, "=name": pd.date_range("2020-01-01", periods=36, freq="7h", tz="Asia/Tokyo")}
    )
    model = learned(tmp_path, frame)
    assert main(["sample", str(tmp_path / "model.jspn"), "-n", str(count), "-o", str(tmp_path / f"out.{target}")]) == 0
    assert impute(tmp_path, f"out.{target}", "again.json") == 0
    drawn = pd.DataFrame(json.loads((tmp_path / "again.json").read_text())["rows"], columns=frame.columns)
    assert len(drawn) == count and set(drawn["2019"]) <= set(labels)
    assert np.isfinite(jspn.log_prob(*model, drawn)).all()


PETS = pd.DataFrame({"pet": ["cat", "dog", "dog"] * 8, "day": pd.to_datetime(["2021-03-04"] * 24), "kg": 4.5})


def test_text_keeps_every_other_character(tmp_path):
    learned(tmp_path, PETS)
    text = 'Pets\r\n\r\n"pet"; day; kg\r\n; d.m.y; kg\r\n"cat"; {}; 1,50\r\n;;\r\n{}; 31.12.2020; "2,5"\r\nTotal;; 4'
    (tmp_path / "pets.txt").write_bytes(text.format("", "?").encode("utf-8-sig"))
    assert impute(tmp_path, "pets.txt", "pets.txt") == 0
    assert (tmp_path / "pets.txt").read_bytes() == text.format("04.03.2021", "dog").encode("utf-8-sig")
    assert impute(tmp_path, "pets.txt", "pets.xlsx") == 0
    assert read(tmp_path / "pets.xlsx")[:, 0].tolist() == ["pet", "", "cat", "dog", "Total"]


@pytest.mark.parametrize(
    ("cell", "filled"),
    [
        ("12/31/2020", "03/04/2021"),
        ("31/1/20", "4/3/21"),
        ("5-Jan-20", "4-Mar-21"),
        ("Monday, June 1st, 2020 3:05 PM", "Thursday, March 4th, 2021 12:00 AM"),
        ("2020-06-01T10:00:00.250+02:00", "2021-03-04T00:00:00.000+02:00"),
        ("2020年12月31日", "2021年03月04日"),
    ],
)
def test_a_date_is_spelled_like_the_others(cell, filled, tmp_path):
    learned(tmp_path, PETS)
    write(tmp_path / "in.csv", {"pet": ["cat"] * 2, "day": [cell, None], "kg": [1, 2]})
    assert impute(tmp_path, "in.csv", "out.csv") == 0
    assert read(tmp_path / "out.csv")[1:, 1].tolist() == [cell, filled]


def test_a_workbook_keeps_all_its_parts(tmp_path, capsys):
    learned(tmp_path, PETS)
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [["pet", "day", "kg"], ["cat", dt.date(2020, 1, 2), "=1+2"], [None, None, 3], [None, "2020-05-06"]]:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    chart = BarChart()
    chart.add_data(Reference(sheet, 3, 1, 3, 3))
    book.create_sheet("notes").add_chart(chart)
    book.save(path := tmp_path / "book.xlsx")
    before = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    assert impute(tmp_path, "book.xlsx", "book.xlsx") == 0
    assert "cell C2: 1 formulas were saved without their results" in capsys.readouterr().err
    after = zipfile.ZipFile(path)
    assert [name for name in before.namelist() if before.read(name) != after.read(name)] == ["xl/worksheets/sheet1.xml"]
    assert read(path)[1:].tolist() == [
        ["cat", "2020-01-02", "=1+2"],
        ["", "2021-03-04", "3"],
        ["dog", "2020-05-06", "4.5"],
    ]


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    frame = pd.DataFrame(
        {
            "grade": pd.Categorical(["low", "high", "low"] * 8, ["low", "unused", "high"], ordered=True),
            "when": pd.date_range("2021-03-01", periods=24, freq="5h", tz="Europe/Oslo", unit="ms"),
            "year": pd.array([2001, 2004, 2011] * 8, "Int16"),
            "wait": pd.to_timedelta([1, 2, 4] * 8, unit="min"),
            "at": [dt.time(9), dt.time(17, 30)] * 12,
            "size": np.linspace(0, 1, 24, dtype=np.float32),
        },
        pd.RangeIndex(100, 124, name="id"),
    )
    learned(tmp_path, frame)
    gaps = frame.mask(np.eye(24, 6, dtype=bool)).assign(tags=[["a"], []] * 12)
    gaps.to_parquet(tmp_path / "in.parquet")
    assert impute(tmp_path, "in.parquet", "out.parquet") == impute(tmp_path, "in.parquet", "out.csv") == 0
    assert pq.read_schema(tmp_path / "out.parquet") == pq.read_schema(tmp_path / "in.parquet")
    filled = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(filled[6:], pd.read_parquet(tmp_path / "in.parquet")[6:])
    assert filled.notna().all(axis=None) and filled["when"].between(*frame["when"].iloc[[0, -1]]).all()
    assert read(tmp_path / "out.csv")[:2, [0, -1]].tolist() == [["id", "tags"], ["100", '["a"]']]


def test_npy_keeps_its_type_and_refuses_what_it_cannot_hold(tmp_path, capsys):
    x = np.array([[0.1, 1], [np.nan, 0], [0.3, np.nan]], np.float32)
    learned(tmp_path, x)
    np.save(tmp_path / "in.npy", x)
    assert impute(tmp_path, "in.npy", "out.npy") == 0
    filled = np.load(tmp_path / "out.npy")
    assert filled.dtype == x.dtype and (filled == x).sum() == 4 and filled[1, 0] == pytest.approx(0.2)
    learned(tmp_path, PETS[["kg"]])
    (tmp_path / "in.csv").write_text("kg,chip\n,12345678901234567\n")
    assert impute(tmp_path, "in.csv", "out.npy") == 1
    assert "cannot hold '12345678901234567', in column 'chip'" in capsys.readouterr().err


def test_an_empty_column_is_never_filled(tmp_path):
    (tmp_path / "in.csv").write_text(text := "1,,0\n0,,1\n" * 5)
    with pytest.warns(UserWarning, match="column 1 is empty"):
        learned(tmp_path, jspn.read_table(tmp_path / "in.csv"))
    assert impute(tmp_path, "in.csv", "out.csv") == 0
    assert (tmp_path / "out.csv").read_text() == text


def test_unknown_cells_are_passed_over_and_kept(tmp_path, capsys):
    frame = pd.DataFrame({"baths": [0, 1] * 12, "fee": np.linspace(1, 2, 24), "day": PETS.day})
    learned(tmp_path, frame, variables={"fee": jspn.Gamma})
    (tmp_path / "in.csv").write_text("baths,fee,day\n2,-1,\n,free,soon\n0.5,inf,2021-03-04\n")
    assert impute(tmp_path, "in.csv", "out.csv") == 1
    assert "line 3, column 'fee': 'free' is not a number" in (error := capsys.readouterr().err)
    assert "--unknown missing" in error
    assert impute(tmp_path, "in.csv", "out.csv", "--unknown", "missing") == 0
    assert "2 in column 'baths', 3 in column 'fee', 1 in column 'day'" in capsys.readouterr().err
    assert read(tmp_path / "out.csv")[1:3].tolist() == [["2", "-1", "2021-03-04"], ["0", "free", "soon"]]
