"""What is not data is passed over with a warning, or refused by name. What only looks so is kept."""

import numpy as np
import pandas as pd
import pytest

import jspn

RNG = np.random.default_rng(0)
SALES = RNG.integers(500, 9000, 30) / 100
BODY = "".join(f"{'ab'[row % 2]},{sales},{row % 3}\n" for row, sales in enumerate(SALES))
HEADER = "shop,sales,units\n"


def read(folder, text):
    (folder / "table.csv").write_text(text)
    return jspn.read_table(folder / "table.csv")


@pytest.mark.parametrize(
    ("text", "message", "rows"),
    [
        (f"{HEADER}{BODY}Total,{SALES.sum():.2f},30\n", "line 32: the row with 'Total'", 30),
        (f"{HEADER}{BODY},{SALES.sum():.2f},\n", "line 32.*sums up", 30),
        (f"{HEADER}{BODY}Average,{SALES.mean():.2f},1\n", "'Average'", 30),
        (HEADER + f"{BODY}Subtotal,{SALES.sum():.2f},\n" * 2, "'Subtotal'", 60),
        (f"{HEADER},EUR,pieces\n{BODY}", "line 2: the row with 'EUR', 'pieces'.*units", 30),
        (f"{HEADER}Laden,Umsatz,Stück\n{BODY}", "'Laden'.*second header", 30),
        ((HEADER + BODY) * 2, "line 32.*repeats the header", 60),
        (f"Where,How much,\n{HEADER}{BODY}", "line 1.*'Where'.*above the header", 30),
        (f"{HEADER}{BODY}Source: the tills,,\n", "line 32.*is a note", 30),
        (f"{HEADER}{BODY}\nWithout returns\n", "line 33.*is a note", 30),
    ],
    ids=range(10),
)
def test_rows_that_are_passed_over(text, message, rows, tmp_path):
    with pytest.warns(UserWarning, match=message):
        table = read(tmp_path, text)
    assert (table.names, len(table), table.columns[0].labels) == (("shop", "sales", "units"), rows, ("a", "b"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last", ["Total,50,1\n", "Average,80,0\n", "Total,900,1\nTotal,800,1\n"])
def test_a_label_that_only_sounds_like_a_total_stays(last, tmp_path):
    assert len(read(tmp_path, HEADER + BODY + last)) == 30 + last.count("\n")


def test_a_total_in_a_frame_is_refused_and_in_parquet_passed_over(tmp_path):
    frame = pd.DataFrame({"shop": ["a", "b"] * 15 + ["Total"], "sales": [*SALES, SALES.sum()]})
    with pytest.raises(jspn.DataError, match="row 30: the row with 'Total'"):
        jspn.learn_spn(frame)
    frame.to_parquet(tmp_path / "table.parquet")
    with pytest.warns(UserWarning, match="row 30: the row with 'Total'"):
        assert len(jspn.read_table(tmp_path / "table.parquet")) == 30


LEFT_OUT = {
    "filtered": np.sort(RNG.choice(80, 60, replace=False)),
    "customerID": RNG.choice(10**9, 60, replace=False),
    "gappy": np.where(np.arange(60) % 7, np.arange(60), np.nan),
    "ticket": [f"AB {row}" if row % 4 == 0 else str(1000 + 37 * row) for row in range(60)],
    "chip": [str(10**17 + 3 * row + 1) for row in range(60)],
    "tags": [["x"], [], None] * 20,
    "empty": [None] * 60,
    "never": pd.Series(pd.NaT, range(60), "M8[ns]"),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_columns_that_are_left_out(name):
    frame = pd.DataFrame({name: LEFT_OUT[name], "income": RNG.choice(10**5, 60, replace=False)})
    with pytest.warns(UserWarning, match=f"'{name}'.*is left out"):
        assert [each.name for each in jspn.learn_spn(frame).circuit.variables] == ["income"]


def test_stray_cells_among_few_numbers():
    with pytest.raises(jspn.DataError, match="row 20, column 'stars': '-' is not a number"):
        jspn.learn_spn(pd.DataFrame({"stars": [1, 2, 3, 4] * 5 + ["-"]}))
    with pytest.warns(UserWarning, match="'stars': 'five' is not a number"):
        jspn.learn_spn(pd.DataFrame({"stars": [1, 2, 3, 4] * 5 + ["five"]}))
    assert jspn.learn_spn(pd.DataFrame({"kids": [0, 1, "2+"] * 5})).circuit.variables[0].labels == ("0", "1", "2+")


def test_a_declaration_that_does_not_fit_names_its_column():
    frame = pd.DataFrame({"tags": [["x"], []], "size": ["big", "small"]})
    with pytest.raises(jspn.DataError, match="row 0, column 'size': 'big' is not a number"):
        jspn.learn_spn(frame, variables={"tags": "ignore", "size": "real"})
    with pytest.raises(jspn.DataError, match="row 0, column 'tags': a list is neither"):
        jspn.learn_spn(frame, variables="categorical")
