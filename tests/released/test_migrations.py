"""The further things that a release stored give what they gave, and all that this takes is in one folder."""

import io
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import MethodType

import jax
import numpy as np
import pytest

import jspn
from tests.oracles import assert_close
from tests.released.make_others import CASES, SINCE_6AB4420, SINCE_8C3F52B, constrained_run

HERE = Path(__file__).parent
PACKAGE = Path(jspn.__file__).parent
SAVED = {path.parent.name: pickle.loads(path.read_bytes()) for path in sorted(HERE.glob("*/others.pickle"))}
USES = {name: use for name, (_, use) in (CASES | SINCE_6AB4420 | SINCE_8C3F52B).items()}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize(("release", "name"), [(release, name) for release, cases in SAVED.items() for name in cases])
def test_it_gives_what_it_gave_also_once_pickled_again(release, name):
    data, expected = SAVED[release][name]
    for stored in pickle.loads(data), pickle.loads(pickle.dumps(pickle.loads(data))):
        for found, wanted in zip(USES[name](stored), expected, strict=True):
            assert_close(np.asarray(found, float), wanted, 1e-4)


@pytest.mark.parametrize("release", SAVED)
def test_the_list_of_names_has_all_that_the_samples_hold(release):
    listed = {tuple(line.split()[:2]) for line in (HERE / release / "pickled_names.txt").read_text().splitlines()}
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    paths = [
        path for path in (HERE / release).rglob("*.pickle") if path.stem not in ("classifier", "density", "imputer")
    ]
    for data in [path.read_bytes() for path in paths] + [data for data, _ in SAVED[release].values()]:
        Noting(io.BytesIO(data)).load()
    assert {each for each in found if each[0].startswith("jspn")} <= listed


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_jspn():
    """The first name in this pickle is `Model`, which is so looked up before any migration is loaded."""
    program = """
import pickle, sys
circuit, params = pickle.load(open(sys.argv[1], "rb"))
import jax, jspn
assert (jax.numpy.isinf(jspn.random_params(circuit, jax.random.key(0))[0]) == jax.numpy.isinf(params[0])).all()
"""
    path = HERE / "6ab4420" / "strings" / "automaton.pickle"
    subprocess.run([sys.executable, "-c", program, path], check=True, cwd=PACKAGE.parent)


def test_a_constraint_that_does_not_know_its_zeros_stays_one(tmp_path):
    old, log_weights = pickle.loads(SAVED["6ab4420"]["constraint"][0])
    known, _ = pickle.loads(SAVED["8c3f52b"]["constraint"][0])
    again, params = pickle.loads(pickle.dumps(old)), jspn.Params(log_weights, {})
    assert again == old != known
    with pytest.raises(jspn.StructureError, match="does not know its zeros"):
        jspn.random_params(again, jax.random.key(0))
    jspn.save(tmp_path / "model", again, params)
    assert jspn.load(tmp_path / "model").circuit == jspn.Model(again, params).circuit == known


@pytest.mark.parametrize("release", ["6ab4420", "8c3f52b"])
def test_a_rule_opens_as_cloudpickle_stored_it(release):
    """It stores the rule's ``update`` as the function ``Step.update`` and the step, where pickle uses `getattr`."""
    data, expected = SAVED[release]["eg"]
    rule, params = pickle.loads(data)
    function = pickle.loads(b"\x80\x04cjspn.learning.rule\nStep.update\n.")
    found = USES["eg"]((rule._replace(update=MethodType(function, rule.step)), params))
    assert_close(found[1], expected[1], 1e-4)


def test_a_rule_of_today_takes_a_number_for_a_name_after_an_old_one_was_opened():
    old, _ = pickle.loads(SAVED["8c3f52b"]["stochastic targets"][0])
    own = jspn.Optimizer(old.init, old.update, old.circuit, targets=(1,))
    assert old.circuit.schema.positions(old.targets) == [1]
    assert old.circuit.schema.positions(own.targets) == [2]


@pytest.mark.parametrize("release", ["6ab4420", "8c3f52b"])
def test_the_checkpoint_of_a_constraint_resumes(release, tmp_path):
    copy = shutil.copyfile(HERE / release / "constraint.checkpoint", tmp_path / "run")
    assert constrained_run(copy, 0).iterations == 1
    assert_close(constrained_run(copy, 2).history.train, constrained_run(None, 2).history.train)
    assert constrained_run(copy, 3).iterations == 3


def test_no_other_file_names_a_commit_or_asks_how_old_a_file_is():
    commit = r"\b(?=[0-9a-f]*[a-f])(?=[0-9a-f]*\d)(?!\d+e\d+\b)[0-9a-f]{7}\b|\b[Cc]ommits? [0-9a-f]{7}"
    age = (
        r"\b(old|older|earlier|released?|stored) (jspn|release|pickle|checkpoint|rule|estimator|format)s?\b|\bis_old\b"
    )
    sources = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyi", ".cc", ".h")]
    lines = [
        f"{path.relative_to(PACKAGE)}: {line}"
        for path in sources
        if "migrations" not in path.parts
        for line in path.read_text().splitlines()
        if re.search(commit, line) or re.search(age, line, re.I)
    ]
    assert len(sources) > 250 and lines == []
