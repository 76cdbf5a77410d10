"""Formulas in d-DNNF and CNF, against their truth tables."""

import itertools
import math
import sys

import numpy as np
import pytest

import jspn
from tests.composition.enumeration import value
from tests.formats.damage import assert_survives_damage
from tests.formats.test_networks import loaded
from tests.oracles import SHARED, assert_close, needs_shared

ROWS = np.array(list(itertools.product(range(2), repeat=4)))
A, B, C, _ = ROWS.T
# Each is (a and b) or (not a and not c), with a fourth variable that is free.
C2D = "nnf 9 8 4\nL 1\nL 2\nL -1\nL -3\nA 0\nO 0 0\nA 3 0 1 4\nA 2 2 3\nO 1 3 6 7 5\n"
D4 = "o 1 0\na 2 0\nt 3 0\nf 4 0\n2 3 2 0\n1 2 1 0\n1 3 -1 -3 0\n1 4 -1 3 0\n"
CNF = "c an example\np cnf 4 2\n-1 2 0\n1\n-3 0\n"
HOLDS = np.where(A, B, 1 - C)


@pytest.mark.parametrize("text", [C2D, D4, CNF, CNF + "%\n0\n"], ids=["c2d", "d4", "cnf", "satlib"])
def test_a_formula_is_its_truth_table(tmp_path, text):
    if "cnf" in text:
        pytest.importorskip("pysdd")
    model = loaded(tmp_path, text, num_variables=4)
    assert_close(value(model, ROWS), HOLDS)
    assert model.circuit.has_hard_zeros
    assert_survives_damage(tmp_path / "file", text, num_variables=4)


def test_d4_does_not_say_how_many_variables_there_are(tmp_path):
    with pytest.warns(UserWarning, match="taken to end at 3"):
        assert loaded(tmp_path, D4).circuit.num_variables == 3


@pytest.mark.parametrize(("text", "count"), [("t 1 0\n", 8), ("f 1 0\n", 0), ("nnf 1 0 3\nL -2\n", 4)])
def test_formulas_that_say_little(tmp_path, text, count):
    assert value(loaded(tmp_path, text, num_variables=3), [np.nan] * 3) == count


@pytest.mark.parametrize(
    ("lines", "other"),
    [
        ("c p weight 1 0.25 0\nc p weight -1 3/4 0\n", 1),
        ("w 1 0.25\nw 2 -1\nw 3 -1\n", 0.5),
        ("c weights 0.25 0.75 1 1 1 1 1 1\n", 1),
    ],
)
def test_the_weights_of_each_dialect(tmp_path, lines, other):
    pytest.importorskip("pysdd")
    assert_close(value(loaded(tmp_path, CNF + lines), ROWS), HOLDS * np.where(A, 0.25, 0.75) * other)


def test_random_clauses(tmp_path):
    pytest.importorskip("pysdd")
    for rng in map(np.random.default_rng, range(20)):
        clauses = [rng.choice([-4, -3, -2, -1, 1, 2, 3, 4], rng.integers(1, 4)) for _ in range(rng.integers(8))]
        text = f"p cnf 4 {len(clauses)}\n" + "".join(" ".join(map(str, each)) + " 0\n" for each in clauses)
        holds = [all((row[abs(each) - 1] == (each > 0)).any() for each in clauses) for row in ROWS]
        assert_close(value(loaded(tmp_path, text), ROWS), np.array(holds, float))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (C2D.replace("A 2 2 3", "A 2 2 0"), "line 9: a conjunction is not decomposable.*variable 1"),
        (C2D.replace("A 2 2 3", "A 2 2 8"), "line 9: a child must be an earlier node"),
        (C2D.replace("L 2", "L 5"), "line 3: there is no literal 5"),
        (C2D.rpartition("O 1")[0], "line 9: the header declares 9 nodes, but there are 8"),
        (D4 + "2 1 0\n", "its own descendant"),
        (D4[:-3], "line 8: a line must end with its only 0"),
        (CNF[:-3], "line 5: the header declares 2 clauses, but there are 1 and an unfinished one"),
        (CNF + "c p show 1 0\n", "line 6: it asks for a projected count"),
    ],
    ids=range(8),
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(jspn.FormatError, match=message):
        loaded(tmp_path, text, num_variables=4)


def test_without_pysdd_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pysdd.sdd", None)
    with pytest.raises(ImportError, match=r"jspn\[cnf\]"):
        loaded(tmp_path, CNF)


@needs_shared
@pytest.mark.parametrize("name", ["VP9_d4", "auto1_d4", "auto1_c2d"])
def test_the_published_counts(name):
    lines = (SHARED / "networks" / "nnf" / f"{name.partition('_')[0]}_sb_fs.csv").read_text().split()
    expected = [math.log(count) if (count := int(line.split(",")[1])) else -np.inf for line in lines]
    model = jspn.load(SHARED / "networks" / "nnf" / f"{name}.nnf", num_variables=len(lines))
    np.testing.assert_allclose(jspn.log_value(*model, np.where(np.eye(len(lines)), 1, np.nan)), expected, rtol=1e-6)
