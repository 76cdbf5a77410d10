"""A file saved by a released commit opens whole."""

import pickle
import shutil
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.formats.native import read_model
from tests.oracles import SHARED, assert_close, needs_shared
from tests.released.make import TRAINERS, answers, stepped, train

HERE = Path(__file__).parent
OWN = sorted(path.parent for path in HERE.glob("*/expected.csv"))
FOLDERS = {str(path.parent.relative_to(HERE)): path.parent for path in sorted(HERE.glob("**/expected.csv"))}
FOLDERS |= {f"shared {each.name}": each for each in SHARED.glob("released/*")}
FILES = [(release, name) for release, folder in FOLDERS.items() for name in pd.read_csv(folder / "expected.csv")]
FURTHER = [
    (folder.name, name) for folder in sorted(SHARED.glob("released-*")) for name in pd.read_csv(folder / "expected.csv")
]


@pytest.mark.parametrize("commit", ["3eb491b", "6ab4420", "8c3f52b"])
def test_there_is_a_file_of_each_kind(commit):
    assert {Path(name).suffix for release, name in FILES if release == commit} == {".jspn", ".pickle", ".checkpoint"}


def test_the_files_of_format_2_have_what_it_added():
    circuits = [jspn.load(path).circuit for path in (HERE / "6ab4420").glob("**/*.jspn")]
    for has_feature in (lambda c: c.schema.codebooks, lambda c: c.has_ties, lambda c: c.has_hard_zeros):
        assert any(map(has_feature, circuits))


def test_the_files_of_format_3_have_what_it_added():
    circuits = [jspn.load(path).circuit for path in (HERE / "8c3f52b").glob("**/*.jspn")]
    assert any(circuit.has_network for circuit in circuits)
    assert {"region = f(town)", "start <= end"} <= {formula for circuit in circuits for formula in circuit.relations}


def opened(path):
    """An estimator keeps its columns' pandas types, which a pandas older than the one that pickled them cannot read."""
    if (
        path.stem in ("classifier", "density", "imputer")
        and "3eb491b" not in str(path)
        and pd.__version__.startswith("2.")
    ):
        pytest.skip("pickled with pandas 3")
    return jspn.load(path) if path.suffix == ".jspn" else pickle.loads(path.read_bytes())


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
        saved = opened(path)
    if name == "stepwise.checkpoint" and "3eb491b" in release:  # its leaves now take the corrected step
        assert_resumes_from_the_saved_state(start, rows, shutil.copyfile(path, copy))
        return
    assert_close(answers(saved, rows), pd.read_csv(path.with_name("expected.csv"))[name], 1e-4)


def further_rows(folder, stem):
    if stem in ("adaptive", "classifier", "imputer"):
        return pd.read_csv(folder / "rows.csv", dtype={"code": str})
    if stem == "relations":
        return pd.read_csv(folder / "trips.csv")
    has_gaps = stem in ("bayesian", "markov", "channels", "dyadic", "network")
    return pd.read_csv(folder / ("gaps.csv" if has_gaps else "strings.csv"), header=None).to_numpy()


def resumed(path, rows, copy):
    if path.stem == "stepwise":
        chain = jspn.load(path.with_name("hmm.jspn"))
        return chain.circuit, train("stepwise", chain, rows, copy, 3).params
    circuit, params = jspn.load(path.with_name("bayesian.jspn"))
    return circuit, jspn.fit(jspn.cccp(circuit, frozen="v0"), params, rows, max_iter=3, tol=0, checkpoint=copy).params


@needs_shared
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("release", "name"), FURTHER)
def test_further_files_give_what_they_gave(release, name, tmp_path):
    path = SHARED / release / name
    rows = further_rows(path.parent, path.stem)
    if path.suffix == ".checkpoint":
        found = answers(resumed(path, rows, shutil.copyfile(path, tmp_path / name)), rows)
    elif path.stem == "imputer":
        found = opened(path).transform(rows.assign(visits=np.nan))["visits"]
    elif path.stem == "rule":
        found = answers({"rule": opened(path), "params": jspn.load(path.with_name("hmm.jspn")).params}, rows)
    else:
        found = answers(opened(path), rows)
    assert_close(found, pd.read_csv(path.with_name("expected.csv"))[name], 1e-4)


@pytest.mark.parametrize("folder", OWN, ids=lambda folder: folder.name)
def test_pickled_results_open(folder):
    report, result, statistics, table = pickle.loads((folder / "results.pickle").read_bytes())
    assert isinstance(report, jspn.Report) and report.trials[0].method == "chow_liu"
    assert isinstance(result, jspn.FitResult) and result.iterations == 2
    again = jspn.expected_counts(*jspn.load(folder / "table.jspn"), table)
    assert_close(statistics.gradient.leaves["Gamma"]["log_shape"], again.gradient.leaves["Gamma"]["log_shape"], 1e-3)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/steps.pickle")), ids=lambda path: path.parent.name)
def test_pickled_filters_guides_and_processors_go_on(path):
    pickled, expected = pickle.loads(path.read_bytes())
    for saved in pickle.loads(pickled), pickle.loads(pickle.dumps(pickle.loads(pickled))):
        for found, wanted in zip(stepped(*saved), expected, strict=True):
            assert_close(found, wanted, 1e-4)


@pytest.mark.parametrize("name", ["constrained.jspn", "constrained.pickle", "automaton.pickle"])
def test_an_old_constraint_learns_where_its_zeros_are(name):
    path = HERE / "6ab4420" / "strings" / name
    circuit, params = opened(path)
    assert circuit == jspn.load(path.with_suffix(".jspn")).circuit
    restart = jspn.random_params(circuit, jax.random.key(0))
    assert np.array_equal(np.isinf(restart.log_weights), np.isinf(params.log_weights))


def test_an_old_constraint_without_its_parameters_refuses_random_ones():
    saved = pickle.loads((HERE / "6ab4420" / "strings" / "cccp_rule.pickle").read_bytes())
    with pytest.raises(jspn.StructureError, match="does not know its zeros"):
        jspn.random_params(saved["rule"].circuit, jax.random.key(0))
    jspn.random_params(jspn.Model(saved["rule"].circuit, saved["params"]).circuit, jax.random.key(0))
