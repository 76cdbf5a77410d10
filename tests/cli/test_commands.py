import csv
import io
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jspn
from jspn.cli.main import main
from tests.oracles import assert_close


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cli"), np.random.default_rng(0)
    rows = [
        [f"{i:04}", ["=cat", "dog"][z], f"{rng.normal(4 + 20 * z):.3f}", str(rng.poisson(1 + 6 * z))]
        for i, z in enumerate(rng.integers(2, size=120))
    ]
    rows[0][1:3], rows[1][1:3] = ["", "4.000"], ["dog", "NA"]
    rows[0][3] = "1"
    (folder / "pets.csv").write_text("id,pet,weight,walks\n" + "".join(",".join(row) + "\n" for row in rows))
    assert main(["learn", str(folder / "pets.csv"), "-o", str(folder / "pets.jspn")]) == 0
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(command, status=0):
        capsys.readouterr()
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


def test_score_train_and_info(run, folder):
    expected = jspn.log_prob(*jspn.load("pets.jspn"), pd.read_csv("pets.csv"))
    assert_close(float(run("score pets.jspn pets.csv").out), expected.mean())
    assert_close(json.loads(run("score pets.jspn pets.csv --per-row --json").out)["log_likelihoods"], expected)
    assert (
        json.loads(run("train pets.jspn pets.csv -o better.jspn --json").out)["train_log_likelihood"] > expected.mean()
    )
    assert "pet: binary (=cat, dog)" in run("info better.jspn").out


def test_impute_changes_only_the_gaps(run, folder):
    before, after = (
        list(csv.reader(io.StringIO(text)))
        for text in ((folder / "pets.csv").read_text(), run("impute pets.jspn pets.csv").out)
    )
    assert np.argwhere(np.array(before) != np.array(after)).tolist() == [[1, 1], [2, 2]]
    assert after[1][1] == "'=cat"  # text, not a formula
    assert abs(float(after[2][2]) - 24) < 1
    for output in ("out.xlsx", "out.parquet", "out.tsv.gz"):
        run(f"impute pets.jspn pets.csv -o {output}")
        assert jspn.read_table(output).to_frame().iloc[0, 1:].tolist() == ["=cat", 4, 1]
    assert [(cell.value, cell.data_type) for cell in openpyxl.load_workbook("out.xlsx").active[2][:3]] == [
        ("0000", "s"),
        ("=cat", "s"),
        (4, "n"),
    ]


def test_samples_are_seeded_and_read_back(run):
    assert (
        run("sample pets.jspn -n 50 --seed 1").out
        == run("sample pets.jspn -n 50 --seed 1").out
        != run("sample pets.jspn -n 50").out
    )
    assert {row[0] for row in json.loads(run("sample pets.jspn -n 50 --json").out)["rows"]} == {"=cat", "dog"}
    run("sample pets.jspn -n 50 -o drawn.csv")
    assert abs(float(run("score pets.jspn drawn.csv").out) - float(run("score pets.jspn pets.csv").out)) < 1


def test_convert(run):
    run("convert pets.jspn pets.eq")
    assert_close(
        float(run("score pets.jspn pets.csv").out),
        jspn.objective(*jspn.load("pets.eq"), jspn.encode(jspn.load("pets.jspn").circuit, pd.read_csv("pets.csv"))),
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("score absent.jspn pets.csv", "absent.jspn: No such file"),
        ("score pets.csv pets.jspn", "no circuit format"),
        ("score pets.jspn bad.csv", "bad.csv, line 4, column 'pet': the label 'fish'"),
        ("train pets.jspn bad.csv -o pets.jspn", "--unknown missing"),
        ("train pets.jspn pets.csv -o pets.jspn --smoothing -1", "smoothing must be"),
        ("learn pets.csv -o pets.csv", "would be overwritten"),
        ("learn pets.csv -o nowhere/m.jspn", "no folder"),
        ("learn pets.csv -o pets.jspn --variable weight=tall", "kind 'tall'"),
        ("convert pets.jspn pets.psdd", "does not write circuits as"),
        ("compare nlcts", "no data set"),
    ],
)
def test_a_mistake_is_one_message_and_damages_nothing(run, folder, command, message):
    (folder / "bad.csv").write_text("pet,weight,walks\ndog,1,1\n\nfish,1,1\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    output = run(command, status=1)
    assert message in output.err.splitlines()[-1]
    assert (output.out, output.err.count("error")) == ("", 1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_compare(run, folder):
    runs = {each["method"]: each for each in json.loads(run("compare --max-iter 8 --json").out)["runs"]}
    assert runs["CCCP"]["train"] > max(runs[name]["train"] for name in ("PGD", "EG", "SMA"))
    assert runs["LearnSPN + CCCP"]["valid"] >= runs["LearnSPN"]["valid"] - 1e-5
    assert (folder / "digits-convergence.png").read_bytes().startswith(b"\x89PNG")


def test_help_does_not_import_jax_and_names_start_no_back_end():
    script = """
import sys, jspn.cli.main
jspn.cli.main.make_parser().format_help()
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from jspn import *
assert jax.config.values == before
jax.config.update("jax_num_cpu_devices", 3)  # raises once a back end has started
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3"


def test_learn_with_auto(run, folder):
    printed = run("learn pets.csv --auto --effort 0.015 --valid pets.csv -o auto.jspn --json")
    assert "learn_spn" in printed.err
    assert_close(json.loads(printed.out)["valid_log_likelihood"], float(run("score auto.jspn pets.csv").out), 1e-4)
    (folder / "bad.csv").write_text("pet,weight,walks\ndog,3,1\ndog,3,-1\n")
    error = run("learn pets.csv --auto --variable walks=count --valid bad.csv -o auto.jspn", 1).err
    assert "error: bad.csv, line 3, column 'walks'" in error
    assert "--effort needs --auto" in run("learn pets.csv --effort 2 -o auto.jspn", 1).err


def test_learn_with_id_spn(run, folder):
    (folder / "full.csv").write_text("pet,walks,noise\n" + "dog,yes,1.5\ncat,no,0.25\ndog,yes,7\nfish,no,0\n" * 30)
    printed = json.loads(run("learn full.csv --method id_spn --valid full.csv -o id.jspn --json").out)
    assert_close(printed["valid_log_likelihood"], float(run("score id.jspn full.csv").out), 1e-4)
    assert printed["valid_log_likelihood"] > -np.log(4) - 0.5  # independent columns have -3.1
    (folder / "gaps.csv").write_text("pet,walks,noise\ndog,yes,7\ncat,,0\n")
    assert "'walks' has missing cells" in run("learn gaps.csv --method id_spn -o id.jspn --no-relations", 1).err
    error = run("learn full.csv --method id_spn --valid gaps.csv -o id.jspn --no-relations", 1).err
    assert "gaps.csv" in error and "'walks' has missing cells" in error


def test_learn_reports_marks_and_info_shows_forms(run, folder):
    rows = "".join(f"{day}/2/2024,{day}.50 €,{day % 5}\n" for day in range(1, 12))
    (folder / "shop.csv").write_text(f"day,price,stars\n{rows}?,1 €,-\n")
    assert "line 2, column 'day'" in (error := run("learn shop.csv -o shop.jspn", 1).err)
    assert "--dayfirst or --no-dayfirst" in error
    assert "line 13, column 'stars': '-'" in run("learn shop.csv -o shop.jspn --dayfirst", 1).err
    told = run("learn shop.csv -o shop.jspn --dayfirst --unknown missing").err
    assert "'?' is taken for a missing value" in told and "'-' is taken for a missing value" in told
    described = run("info shop.jspn").out
    assert "day: real (dates, to the day), adaptive in 4 bins\n  price: real (amounts in €)" in described


def printed_rows(result):
    return pd.read_csv(io.StringIO(result.out))


def test_sample_given_values_and_ranges(run):
    assert (printed_rows(run("sample pets.jspn -n 3000 --given pet=dog"))["weight"] > 15).mean() > 0.9
    rows = printed_rows(run("sample pets.jspn -n 30 --given Weight=3.5..4.5 --given walks=0 --given walks=2"))
    assert rows["weight"].between(3.5, 4.5).all() and set(rows["walks"]) == {0, 2}
    assert (rows["pet"] != "dog").mean() > 0.9


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("colour=red", "the model has no column 'colour'"),
        ("pet=fish", "the label 'fish' was not seen"),
        ("pet=a..z", "labels have no order"),
        ("weight=heavy", "'heavy' is not a number"),
        ("weight=NA", "'NA' is not a value"),
        ("weight=5..3", "the range ends before it starts"),
        ("weight>=3", "write COLUMN=VALUE, or COLUMN=LOW..HIGH"),
        ("walks=1.2..1.8", "the model has no rows with walks=1.2..1.8"),
    ],
)
def test_a_bad_condition_is_named(run, given, message):
    assert message in (error := run(f"sample pets.jspn --given {given}", 1).err) and given in error


def test_explain_names_the_odd_cell(run, folder):
    (folder / "odd.csv").write_text("pet,weight,walks\ndog,24.1,7\ndog,23.9,90\ndog,4.1,8\ndog,,6\n")
    found = json.loads(run("score pets.jspn odd.csv --explain --per-row --json").out)["explanations"]
    assert [[cell["column"] for cell in each["cells"][:1]] for each in found] == [[], ["walks"], ["weight"], []]
    expected = jspn.conditional_log_prob(*jspn.load("pets.jspn"), [np.nan, np.nan, 90], [1, 23.9, np.nan])
    assert_close(found[1]["cells"][0]["log_prob"], expected)
    _, first, second = run("score pets.jspn odd.csv --explain --top 2").out.splitlines()
    assert first.startswith("line 4: ") and "weight = 4.1" in first  # no dog was so light: pet = f(weight)
    assert second.startswith("line 3: ") and "walks = 90" in second


def test_impute_by_medians_and_by_several_draws(run, folder):
    (folder / "gaps.csv").write_text("pet,weight,walks\ndog,,7\n")
    median = jspn.quantile(*jspn.load("pets.jspn"), 0.5, [1, np.nan, 7])[1]
    assert printed_rows(run("impute pets.jspn gaps.csv"))["weight"][0] == median
    run("impute pets.jspn gaps.csv --method sample --draws 3 -o full.csv")
    assert len({pd.read_csv(f"full-{number}.csv")["weight"][0] for number in (1, 2, 3)}) == 3
    assert "--draws needs" in run("impute pets.jspn gaps.csv --draws 3 -o full.csv", 1).err


def test_a_format_that_cannot_hold_a_leaf_is_refused(run, folder):
    run("learn pets.csv --variable walks=count -o counts.jspn")
    assert "cannot hold" in run("convert counts.jspn counts.spn.txt", 1).err
    assert not (folder / "counts.spn.txt").exists()
