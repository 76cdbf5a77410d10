"""A disjunction whose parts overlap is refused, and no other is. Truth tables are the oracle."""

import itertools

import numpy as np
import pytest

import jspn
from jspn.formats import overlaps
from tests.composition.enumeration import value
from tests.formats.test_networks import loaded
from tests.oracles import assert_close

ROWS = np.array(list(itertools.product(range(2), repeat=5)))


def c2d(formula, num_variables):
    """A formula is a literal, or "A" or "O" and a list of formulas."""
    lines = []

    def add(node):
        if isinstance(node, tuple):
            children = [add(child) for child in node[1]]
            lines.append(" ".join(map(str, ["A" if node[0] == "A" else "O 0", len(children), *children])))
        else:
            lines.append(f"L {node}")
        return len(lines) - 1

    add(formula)
    return "\n".join([f"nnf {len(lines)} 0 {num_variables}", *lines, ""])


def random_formula(rng, variables, depth=3):
    if len(variables) == 1 or not depth:
        return "A", [each * rng.choice([-1, 1]) for each in variables]
    if rng.random() < 0.4:
        return "O", [random_formula(rng, variables, depth - 1) for _ in range(rng.integers(2, 4))]
    return "A", [random_formula(rng, part, depth - 1) for part in np.array_split(rng.permutation(variables), 2)]


def proofs(formula):
    """In how many ways the formula holds for each row, which is at most one for a d-DNNF."""
    if not isinstance(formula, tuple):
        return (ROWS[:, abs(formula) - 1] == (formula > 0)).astype(int)
    return (np.prod if formula[0] == "A" else np.sum)([proofs(child) for child in formula[1]], axis=0)


@pytest.mark.parametrize("by_search_alone", [False, True])
def test_random_formulas_are_refused_exactly_if_they_overlap(tmp_path, monkeypatch, by_search_alone):
    if by_search_alone:
        monkeypatch.setattr(overlaps, "EVERY_ASSIGNMENT", 0)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        formula = random_formula(rng, np.arange(1, 6))
        if proofs(formula).max() > 1:
            refused += 1
            with pytest.raises(jspn.FormatError, match="a disjunction is not deterministic"):
                loaded(tmp_path, c2d(formula, 5))
        else:
            assert_close(value(loaded(tmp_path, c2d(formula, 5)), ROWS), proofs(formula))
    assert 30 < refused < 120


def equal(first, second):
    return "O", [("A", [first, second]), ("A", [-first, -second])]


def test_an_overlap_in_one_assignment_of_very_many(tmp_path):
    rare = [each * (-1) ** each for each in range(5, 80)]
    first = "A", [*rare, equal(1, 2), equal(3, 4)]
    with pytest.raises(jspn.FormatError, match="not deterministic"):
        loaded(tmp_path, c2d(("O", [first, ("A", [*rare, equal(1, -3), equal(2, -4)])]), 79))
    model = loaded(tmp_path, c2d(("O", [first, ("A", [*rare, equal(1, -3), equal(2, 4)])]), 79))
    assert_close(np.exp(jspn.log_partition(*model)), 8)


def test_one_repeated_term_in_a_wide_disjunction(tmp_path):
    signs = np.random.default_rng(0).choice([-1, 1], (400, 30))
    terms = [("A", list(row)) for row in signs * np.arange(1, 31)]
    assert_close(np.exp(jspn.log_partition(*loaded(tmp_path, c2d(("O", terms), 30)))), 400)
    with pytest.raises(jspn.FormatError, match="not deterministic"):
        loaded(tmp_path, c2d(("O", [*terms, terms[-2]]), 30))


def test_an_overlap_in_a_file_of_d4(tmp_path):
    with pytest.raises(jspn.FormatError, match="line 1: a disjunction is not deterministic"):
        loaded(tmp_path, "o 1 0\nt 2 0\n1 2 1 2 0\n1 2 2 3 0\n", num_variables=3)


def test_the_primes_of_an_sdd(tmp_path):
    (tmp_path / "v").write_text("vtree 5\nL 0 1\nL 2 2\nI 1 0 2\nL 4 3\nI 3 1 4\n")
    start = "sdd 6\nL 0 0 1\nL 1 2 2\nL 2 4 3\nL 3 2 -2\nD 4 1 1 0 3\n"  # node 4 is x₁ and not x₂
    with pytest.raises(jspn.FormatError, match="line 7: a disjunction is not deterministic"):
        loaded(tmp_path, start + "D 5 3 3 4 2 1 2 0 2\n", vtree=tmp_path / "v")
    model = loaded(tmp_path, start + "D 5 3 2 4 2 1 2\n", vtree=tmp_path / "v")  # it leaves out the false case
    assert_close(np.exp(jspn.log_partition(*model)), 3)
