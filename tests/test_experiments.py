import csv
import shutil

import pytest

from experiments import idspn_report, images_report, paper_report, quality_report, runs
from experiments.records import RESULTS, Records


def test_a_finished_piece_is_not_repeated(tmp_path):
    assert Records(tmp_path / "runs.json").once("piece", lambda: [1]) == [1]
    assert Records(tmp_path / "runs.json").once("piece", lambda: 1 / 0) == [1]


@pytest.mark.parametrize("peak", range(5))
def test_the_search_over_settings_finds_a_single_peak(peak):
    assert runs.climb([0, 1, 2, 3, 4], 2, lambda value: -abs(value - peak)) == peak


def test_the_report_follows_from_the_saved_runs(tmp_path):
    (tmp_path / "paper").mkdir()
    shutil.copy(RESULTS / "paper" / "bbc.json", tmp_path / "paper")
    paper_report.write(tmp_path)
    (row,) = csv.DictReader((tmp_path / "paper.csv").read_text().splitlines())
    assert row in list(csv.DictReader((RESULTS / "paper.csv").read_text().splitlines()))
    run = Records(RESULTS / "paper" / "bbc.json").done
    scores = {piece: result["valid"] for piece, result in run.items() if piece.startswith("fine-tune")}
    assert max(scores, key=scores.get) == f"fine-tune {row['cccp_smoothing']}"


def test_the_quality_table_follows_from_the_saved_runs(tmp_path):
    shutil.copytree(RESULTS / "quality", tmp_path / "quality")
    quality_report.write(tmp_path)
    assert (tmp_path / "quality.csv").read_text() == (RESULTS / "quality.csv").read_text()


@pytest.mark.parametrize("name, report", [("idspn", idspn_report), ("images", images_report)])
def test_the_other_tables_follow_from_the_saved_runs(tmp_path, name, report):
    shutil.copytree(RESULTS / name, tmp_path / name)
    report.write(tmp_path)
    assert (tmp_path / f"{name}.csv").read_text() == (RESULTS / f"{name}.csv").read_text()
