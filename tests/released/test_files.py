"""A file saved by a released commit opens whole."""

import pickle
import shutil
from functools import partial
from pathlib import Path

import jax
import pandas as pd
import pytest

import jspn
from jspn.formats.native import read_model
from tests.oracles import SHARED, assert_close
from tests.released.make import TRAINERS, answers, train

OWN = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.csv"))
FOLDERS = {folder.name: folder for folder in OWN} | {f"shared {each.name}": each for each in SHARED.glob("released/*")}
FILES = [(release, name) for release, folder in FOLDERS.items() for name in pd.read_csv(folder / "expected.csv")]


def test_there_is_a_file_of_each_kind():
    assert {Path(name).suffix for release, name in FILES if release == "3eb491b"} == {".jspn", ".pickle", ".checkpoint"}


def assert_resumes_from_the_saved_state(start, rows, path):
    (em, batch_size), seen = TRAINERS["stepwise"](start.circuit), []
    model, saved = read_model(path)

    def update(params, state, batch):
        jax.debug.callback(seen.append, (params, state.count, state.counts))
        return em.update(params, state, batch)

    options = {"max_iter": 3, "tol": 0, "batch_size": batch_size, "checkpoint": path, "devices": ()}
    history = jspn.fit(em._replace(update=update), start.params, rows, **options).history
    jax.tree.map(partial(assert_close, tolerance=0), seen[0], (model.params, saved["fit/0"], saved["fit/1"]))
    assert history.train[3] > history.train[2]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("release", "name"), FILES)
def test_it_gives_what_it_gave(release, name, tmp_path):
    path = FOLDERS[release] / name
    rows = pd.read_csv(path.with_name("rows.csv"))
    if path.suffix == ".checkpoint":
        start, copy = jspn.load(path.with_name("hclt.jspn")), shutil.copyfile(path, tmp_path / name)
        before = train(path.stem, start, rows, copy, 0)
        result = train(path.stem, start, rows, copy, 3)
        assert 0 < before.iterations < result.iterations == 3
        saved = start.circuit, result.params
    else:
        saved = jspn.load(path) if path.suffix == ".jspn" else pickle.loads(path.read_bytes())
    if name == "stepwise.checkpoint":  # its leaves now take the corrected step, so what it resumes from is compared
        assert_resumes_from_the_saved_state(start, rows, shutil.copyfile(path, copy))
        return
    assert_close(answers(saved, rows), pd.read_csv(path.with_name("expected.csv"))[name], 1e-4)


@pytest.mark.parametrize("folder", OWN, ids=lambda folder: folder.name)
def test_pickled_results_open(folder):
    report, result, statistics, table = pickle.loads((folder / "results.pickle").read_bytes())
    assert isinstance(report, jspn.Report) and report.trials[0].method == "chow_liu"
    assert isinstance(result, jspn.FitResult) and result.iterations == 2
    again = jspn.expected_counts(*jspn.load(folder / "table.jspn"), table)
    assert_close(statistics.gradient.leaves["Gamma"]["log_shape"], again.gradient.leaves["Gamma"]["log_shape"], 1e-3)
