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
    (tmp_path / "days.csv").write_text("rain,wet\nlight,no\nheavy,no\n")
    assert "days.csv, line 3: the evidence has probability zero" in run("query garden.bif days.csv", 1).err


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_range_that_ends_on_a_day_includes_it(run, zone):
    hours = pd.date_range("2023-03-24", periods=96, freq="h", tz=zone)  # the clocks of Paris change on the 26th
    jspn.save("m.jspn", *jspn.learn_spn(pd.DataFrame({"at": hours.repeat(3)}), variables="adaptive"))
    for end, last in [("2023-03-26", 23), ("2023-03-26T00:00", 0)]:
        run(f"sample m.jspn -n 500 --given at=2023-03-25..{end} -o out.parquet")
        assert pd.read_parquet("out.parquet")["at"].max() == pd.Timestamp(2023, 3, 26, last, tz=zone)
