"""Relations from a shell, where every table goes through the model file."""

import io
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.cli.main import main
from tests.relations.trips import BALANCES, FUNCTIONS, broken, trips, with_missing_cells

TRIPS = trips(1000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("relations")
    TRIPS.to_csv(folder / "trips.csv", index=False)
    assert main(["learn", str(folder / "trips.csv"), "-o", str(folder / "trips.jspn")]) == 0
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(command, *arguments, status=0):
        capsys.readouterr()
        assert main([*command.split(), *arguments]) == status
        return capsys.readouterr()

    return run


def table_in(output):
    return pd.read_csv(io.StringIO(output.out), parse_dates=["start", "end"])


def test_learn_names_what_it_found(run):
    output = run("learn trips.csv -o again.jspn --relations")
    assert all(each in output.out for each in FUNCTIONS + BALANCES)
    assert set(json.loads(run("info trips.jspn --json").out)["relations"]) == {*FUNCTIONS, *BALANCES}
    assert json.loads(run("learn trips.csv -o none.jspn --no-relations --json").out)["relations"] == []


def test_a_listed_relation_that_breaks_names_its_line(run):
    assert "line 2" in run("learn trips.csv -o no.jspn --relation", "end <= start", status=1).err


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("start=2022-05-04 12:00:00", "'2022-05-04 12:00:00' <= start <= '2022-05-04 12:00:00'"),
        ("end=2022-05-04 12:00:00", "'2022-05-04 12:00:00' <= end <= '2022-05-04 12:00:00'"),
        ("end=2022-05-04..2022-05-04", "'2022-05-04' <= end < '2022-05-05'"),
        ("end=2022-07-01 12:00:00", "'2022-07-01 09:00:00' <= start <= end"),
        ("total=15.5", "total == 15.5"),
        ("total=25..", "total >= 25"),
        ("bank=north", "bank == 'north'"),
    ],
)
def test_given_any_cell(run, condition, holds):
    rows = table_in(run("sample trips.jspn -n 300 --given", condition))
    assert len(rows.query(holds)) == 300
    assert not broken(rows).any(axis=None)


def test_conditions_that_draws_do_not_meet_are_refused(run, monkeypatch):
    monkeypatch.setattr("jspn.relations.conditions.MOST_CELLS", 2**17)
    assert "total=5 and fare=20" in run("sample trips.jspn -n 9 --given total=5 --given fare=20", status=1).err


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        (["total=5", "fare=20", "tip=0", "toll=0"], "would break total = fare + tip + toll"),
        (["total=5", "fare=20", "toll=0"], "would make 'tip' negative"),
        (["start=2022-05-04 12:00:00", "end=2022-05-04 11:00:00"], "would break start <= end"),
        (["zone=z0x", "borough=b1x"], "would break borough = f(zone)"),
        (["zone=z0x", "borough=b1x", "borough=b2x"], "would break borough = f(zone)"),
        (["zone=z0x", "bank=south"], "would break"),
    ],
)
def test_conditions_that_only_a_break_would_meet_are_refused(run, conditions, cause):
    output = run("sample trips.jspn -n 20", *(f"--given={each}" for each in conditions), status=1)
    assert cause in output.err
    assert not output.out


def test_score_counts_a_cell_whose_operand_is_missing(run):
    """Trips start evenly over 20 days, and so they end."""
    TRIPS[:20].assign(**dict.fromkeys(TRIPS.columns.drop("end"))).to_csv("ends.csv", index=False)
    output = run("score trips.jspn ends.csv")
    assert float(output.out) == pytest.approx(-np.log(20 * 86400), abs=0.3)
    assert "treated as missing" not in output.err


def test_explain_names_a_rare_cell_whose_operand_is_missing(run):
    rows = trips(100, seed=1)
    rows.loc[3, ["start", "end"]] = None, pd.Timestamp("2031-01-01")
    rows.to_csv("late.csv", index=False)
    (first,) = json.loads(run("score trips.jspn late.csv --explain --top 1 --json").out)["explanations"]
    assert (first["row"], first["cells"][0]["column"]) == (3, "end")


@pytest.mark.parametrize("method", ["marginal", "mean", "mpe", "sample"])
def test_impute(run, method):
    with_missing_cells(trips(200, seed=1), 0.3).to_csv("missing.csv", index=False)
    assert not broken(table_in(run(f"impute trips.jspn missing.csv --method {method}"))).any(axis=None)


def test_explain_finds_planted_rows(run):
    rows = trips(2000, seed=1)
    rows.loc[5, ["start", "end"]] = rows.loc[5, ["end", "start"]].to_numpy().copy()
    rows.loc[6, "total"] -= 1
    rows.loc[7, ["zone", "borough", "bank"]] = "z0x", "b1x", "north"
    rows.to_csv("planted.csv", index=False)
    explanations = json.loads(run("score trips.jspn planted.csv --explain --json").out)["explanations"]
    named = {each["row"]: {cell["column"] for cell in each["cells"]} for each in explanations}
    assert named[5] >= {"start", "end"} and named[6] >= {"total", "fare"} and named[7] >= {"zone", "borough"}


def test_query_answers_in_the_users_columns(run):
    posteriors = json.loads(run("query trips.jspn --given total=30.. --json").out)["posteriors"]
    assert abs(posteriors["fare"]["median"] - TRIPS.query("total >= 30")["fare"].median()) < 4
    posteriors = json.loads(run("query trips.jspn --json --given", "start=2022-05-04 12:00:00").out)["posteriors"]
    minutes = (pd.Timestamp(posteriors["end"]["median"]) - pd.Timestamp("2022-05-04 12:00")).total_seconds() / 60
    assert np.isclose(minutes, 11, atol=3)


def test_the_most_probable_labels_given_a_replaced_column(run):
    model = jspn.load("trips.jspn")
    drawn = jspn.decode(model.circuit, jspn.sample(*model, jax.random.key(0), 40_000))
    shares = drawn.query("total <= 10 and bank == 'north'").value_counts(["payment", "borough"], normalize=True)
    given = "--given total=..10 --given bank=north"
    found = json.loads(run(f"query trips.jspn --most-probable -k 2 --over payment,borough {given} --json").out)
    assert not found["is_optimal"]
    for rank, answer in enumerate(found["answers"]):
        assert abs(answer["probability"] - shares[tuple(answer["values"].values())]) < 0.04
        assert abs(answer["probability"] - shares.iloc[rank]) < 0.04


def test_the_most_probable_labels_of_rows_with_and_without_operands(run):
    TRIPS[["fare", "tip", "toll", "total"]][:6].mask(np.eye(6, 4, 0, bool) | np.eye(6, 4, 1, bool)).to_csv(
        "some.csv", index=False
    )
    best = pd.read_csv(io.StringIO(run("query trips.jspn some.csv --most-probable --over payment").out))
    posteriors = pd.read_csv(io.StringIO(run("query trips.jspn some.csv --over payment").out))
    assert best["is_optimal"].tolist() == [False, False, True, True, True, True]
    np.testing.assert_allclose(best["probability"], posteriors.max(axis=1), atol=0.06)


def test_training_keeps_them(run):
    run("train trips.jspn trips.csv -o trained.jspn --max-iter 2")
    assert not broken(table_in(run("sample trained.jspn -n 2000"))).any(axis=None)


def test_impute_fills_the_rows_beside_an_impossible_one(run, folder):
    tables = {"rain": [0.5, 0.5], "wet": [[1, 0], [0, 1]], "cold": [0.2, 0.8]}
    jspn.save("garden.jspn", *jspn.bayesian_network({"rain": [], "wet": ["rain"], "cold": []}, tables))
    (folder / "days.csv").write_text("rain,wet,cold\n1,,0\n0,1,\n,0,\n")
    output = run("impute garden.jspn days.csv")
    assert output.out.splitlines()[1:] == ["1,1,0", "0,1,", "0,0,1"]
    assert "not filled, first line 3" in output.err
