import io
import json

import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.cli.main import main
from tests.oracles import assert_close


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = {"rain": [0.5, 0.3, 0.2], "wet": [[1, 0], [0.5, 0.5], [0, 1]]}
    labels = {"rain": ["None", "light", "heavy"], "wet": ["no", "yes"]}
    jspn.export("garden.bif", *jspn.bayesian_network({"rain": [], "wet": ["rain"]}, tables, variables=labels))

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


def test_given_values(run):
    assert run("query garden.bif --given wet=yes").out == "rain  None: 0, light: 0.4286, heavy: 0.5714\n"
    found = json.loads(run("query garden.bif --given rain=None --given rain=light --over wet --json").out)
    assert found["posteriors"] == {"wet": {"no": pytest.approx(0.8125), "yes": pytest.approx(0.1875)}}
    assert_close(found["log_prob"], np.log(0.8))


def test_a_table_need_not_have_every_column(run, tmp_path):
    (tmp_path / "days.csv").write_text("day,rain\n1,None\n2,\n3,light\n")
    out, err = run("query garden.bif days.csv --over wet")
    assert_close(pd.read_csv(io.StringIO(out))["wet=yes"], [0, 0.35, 0.5])
    assert "taken as unknown: 'wet'" in err
    (tmp_path / "day.evid").write_text("1 1 1")
    run("query garden.bif day.evid -o out.csv")
    assert_close(pd.read_csv("out.csv").to_numpy(), [[0, 3 / 7, 4 / 7]])


def test_a_real_variable_gets_quantiles(run):
    cases = [jspn.Product([jspn.Indicator(0, k), jspn.Gaussian(1, 10 * k, 1)]) for k in range(2)]
    jspn.save("m.jspn", *jspn.build(jspn.Sum(cases), ["bit", "size"]))
    found = json.loads(run("query m.jspn --given bit=1 --json").out)["posteriors"]
    assert_close(list(found["size"].values()), [10 - 1.645, 10, 10 + 1.645], 0.01)
    assert "takes one value" in run("query m.jspn --given size=1..2", 1).err


def test_the_most_probable_answers(run, tmp_path):
    lines = run("query garden.bif --most-probable -k 5 --given wet=yes").out.splitlines()
    assert [line.split() for line in lines] == [["0.5714", "rain=heavy"], ["0.4286", "rain=light"]]
    found = json.loads(run("query garden.bif --most-probable --over wet --json").out)
    assert found["is_optimal"] and found["answers"][0]["values"] == {"wet": "no"}
    assert "without a proof" in run("query garden.bif --most-probable -k 2 --max-evaluations 0").err
    (tmp_path / "days.csv").write_text("day,wet\n1,yes\n2,no\n")
    table = pd.read_csv(io.StringIO(run("query garden.bif days.csv --most-probable").out), keep_default_na=False)
    assert table[["row", "rain"]].to_numpy().tolist() == [[0, "heavy"], [1, "None"]]
    assert "need --most-probable" in run("query garden.bif -k 2", 1).err


def test_mistakes(run, tmp_path):
    assert "no rows with rain=None and wet=yes" in run("query garden.bif --given rain=None --given wet=yes", 1).err
    assert "no column 'snow'" in run("query garden.bif --over rain,snow", 1).err


def chances_of_wet(run, table):
    found = json.loads(run(f"query garden.bif {table} --over wet --json").out)
    return [row[found["columns"].index("wet=yes")] for row in found["rows"]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("day,rain\n1,light\n,\n3,heavy\n", [0.5, 0.35, 1]),
        ("day,rain\n,\n2,light\n\n3,NA\n,\n\n", [0.35, 0.5, 0.35, 0.35]),
        ("day,rain\n1,light\n2,light\n,\n,heavy\n", [0.5, 0.5, 0.35, 1]),
        ("Garden,\n,\nday,rain\n1,light\n2,heavy\n,\nSource: a gauge,\n", [0.5, 1]),
        ('rain\nlight\n""\nheavy\n""\n', [0.5, 0.35, 1, 0.35]),
        ("rain\r\n\r\nlight\r\nheavy\r\n \r\nlight\r\n\r\n", [0.35, 0.5, 1, 0.35, 0.5]),
        ("rain\r\r\nlight\r\r\nheavy\r\r\n", [0.5, 1]),
    ],
    ids=["between", "first and last", "before a lone label", "title and note", "quoted", "one column", "double spaced"],
)
def test_a_row_with_no_observation_gets_the_prior(run, tmp_path, text, expected):
    (tmp_path / "days.csv").write_bytes(text.encode())
    assert chances_of_wet(run, "days.csv") == pytest.approx(expected)


def test_a_row_with_no_observation_keeps_its_place_in_any_format_and_command(run):
    days = pd.DataFrame({"rain": ["light", None, "heavy"], "wet": None})
    days.to_excel("days.xlsx", index=False)
    days.to_parquet("days.parquet")
    days.to_csv("days.csv", index=False)
    for table in "days.xlsx", "days.parquet", "days.csv":
        assert chances_of_wet(run, table) == pytest.approx([0.5, 0.35, 1])
        scores = run(f"score garden.bif {table} --per-row").out.split()
        assert_close(np.exp(np.array(scores, float)), [0.3, 1, 0.2])
        found = json.loads(run(f"score garden.bif {table} --per-row --json").out)
        assert_close(found["mean_log_likelihood"], np.log([0.3, 0.2]).mean())
    best = pd.read_csv(io.StringIO(run("query garden.bif days.csv --most-probable --over wet").out))
    assert best["row"].tolist() == [0, 1, 2] and best["probability"].tolist() == [0.5, 0.65, 1]


@pytest.mark.parametrize("name", ["rian", "rain_", "Rainn", "weather"])
def test_a_misnamed_column_is_refused(run, tmp_path, name):
    (tmp_path / "days.csv").write_text(f"{name},wet\nlight,yes\nheavy,yes\n")
    for options in "", "--most-probable":
        assert (
            f"no variable '{name}', and the table has no column 'rain'"
            in run(f"query garden.bif days.csv {options}", 1).err
        )
    answers = pd.read_csv(io.StringIO(run(f"query garden.bif days.csv --ignore {name}").out))
    assert_close(answers["rain=heavy"], [4 / 7, 4 / 7])


@pytest.mark.parametrize("name", ["temp", "temperature_in_degrees_celsius"])
def test_a_column_of_numbers_with_a_shortened_or_lengthened_name_is_refused(run, tmp_path, name):
    cases = [jspn.Product([jspn.Indicator(0, k), jspn.Gaussian(1, 10 * k, 1)]) for k in range(2)]
    jspn.save("m.jspn", *jspn.build(jspn.Sum(cases), ["bit", "temperature"]))
    (tmp_path / "rows.csv").write_text(f"bit,{name}\n1,9.5\n,0.5\n")
    assert f"no variable '{name}', and the table has no column 'temperature'" in run("query m.jspn rows.csv", 1).err


def test_an_ignored_column_of_a_variable_is_no_evidence(run, tmp_path):
    (tmp_path / "days.csv").write_text("rain,wet\nlight,yes\nNone,no\n")
    assert chances_of_wet(run, "days.csv") == [1, 0]
    assert chances_of_wet(run, "days.csv --ignore wet") == [0.5, 0]
    assert "that --ignore leaves" in run("query garden.bif days.csv --ignore wet --ignore rain", 1).err


def test_other_columns_are_passed_over_by_name(run, tmp_path):
    (tmp_path / "days.csv").write_text("week,who,truth,rain\n1,Ann,yes,light\n2,Bo,yes,heavy\n")
    assert chances_of_wet(run, "days.csv") == [0.5, 1]
    assert "passed over: 'week', 'who', 'truth'" in run("query garden.bif days.csv --over wet").err


@pytest.mark.parametrize(
    ("name", "text", "place"),
    [
        ("days.csv", "rain,wet\n,yes\nheavy,no\n,no\n", "line 3"),
        ("days.evid", "3\n1 1 1\n2 0 2 1 0\n1 1 0\n", "case 2"),
    ],
)
def test_an_impossible_row_spoils_no_other(run, tmp_path, name, text, place):
    (tmp_path / name).write_text(text)
    out, err = run(f"query garden.bif {name} --over rain")
    assert f"{name}, {place}: the evidence has probability zero" in err
    assert_close(pd.read_csv(io.StringIO(out)), [[0, 3 / 7, 4 / 7], [np.nan] * 3, [10 / 13, 3 / 13, 0]])
    best = json.loads(run(f"query garden.bif {name} --over rain --most-probable --json").out)["rows"]
    assert best == [[0, 1, 0.571429, True, "heavy"], [1, None, None, None, None], [2, 1, 0.769231, True, "None"]]


def test_a_table_of_impossible_rows_alone(run, tmp_path):
    (tmp_path / "days.csv").write_text("rain,wet\nheavy,no\n")
    assert chances_of_wet(run, "days.csv") == [None]
    assert json.loads(run("query garden.bif days.csv --most-probable --json").out)["rows"] == [[0, *[None] * 5]]


def test_an_impossible_row_has_no_quantiles(run, tmp_path):
    cases = [jspn.Product([jspn.Indicator(0, k), jspn.Indicator(1, k), jspn.Gaussian(2, 10 * k, 1)]) for k in range(2)]
    jspn.save("m.jspn", *jspn.build(jspn.Sum(cases), ["a", "b", "size"]))
    (tmp_path / "rows.csv").write_text("a,b\n0,1\n1,1\n")
    for output, read in ("out.parquet", pd.read_parquet), ("out.csv", pd.read_csv), ("out.npy", np.load):
        run(f"query m.jspn rows.csv -o {output}")
        assert_close(read(output), [[np.nan] * 3, [10 - 1.645, 10, 10 + 1.645]], 0.01)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_range_that_ends_on_a_day_includes_it(run, zone):
    hours = pd.date_range("2023-03-24", periods=96, freq="h", tz=zone)  # the clocks of Paris change on the 26th
    jspn.save("m.jspn", *jspn.learn_spn(pd.DataFrame({"at": hours.repeat(3)}), variables="adaptive"))
    for end, last in [("2023-03-26", 23), ("2023-03-26T00:00", 0)]:
        run(f"sample m.jspn -n 500 --given at=2023-03-25..{end} -o out.parquet")
        assert pd.read_parquet("out.parquet")["at"].max() == pd.Timestamp(2023, 3, 26, last, tz=zone)
