"""What a CNF file says besides its clauses, and how it is compiled."""

import itertools

import numpy as np
import pytest

import jspn
from jspn.formats import sdd_worker
from tests.composition.enumeration import value
from tests.formats.test_networks import loaded
from tests.oracles import assert_close

pytest.importorskip("pysdd")
ROWS = [[0, 0], [0, 1], [1, 0], [1, 1]]


def dimacs(num_variables, clauses):
    return f"p cnf {num_variables} {len(clauses)}\n" + "".join(" ".join(map(str, [*own, 0])) + "\n" for own in clauses)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("p cnf 2 1\nc p weight 1 0.2 0\nc p weight -2 0.3 0\n", [0.8 * 0.7, 0.2 * 0.3, 0.2 * 0.7]),
        ("p cnf 2 1\nc p weight -1 0.2 0\n", [0.2, 0.8, 0.8]),
        ("p cnf 2 1\nw 1 2\nw -1 3\nw 2 0.1\nw -2 0.5\n", [0.3, 1, 0.2]),
        ("p wcnf 2 1\nw 1 2 0\nw -1 3 0\n", [3, 2, 2]),
        ("c ind 1 0\nc ind 2 0\np cnf 2 1\n", [1, 1, 1]),
        ("p cnf 2 1\nc p show 1 0\nc p show 2 0\n", [1, 1, 1]),
        ("c ind is short for independent\np cnf 2 1\n", [1, 1, 1]),
    ],
    ids=range(7),
)
def test_weights_and_projections_that_have_one_meaning(tmp_path, text, expected):
    assert_close(value(loaded(tmp_path, text + "1 2 0\n"), ROWS), [0, *expected])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c ind 1 0\np cnf 2 1\n1 2 0\n", "line 1: it asks for a projected count"),
        ("p cnf 2 1\nc p show 1 1 3 0\n1 2 0\n", "line 2: it asks for a projected count"),
        ("p pcnf 2 1\nvp 2 0\n1 2 0\n", "line 2: it asks for a projected count"),
        ("p cnf 2 1\nc p weight 1 2 0\n1 2 0\n", "line 2: .* that of -1 is missing, and the complement is negative"),
        ("p wcnf 2 1\nw -2 0.3 0\n1 2 0\n", "line 2: .* that of 2 is missing, and it could be 1 or the complement"),
        ("p cnf 2 1\nw 1 0.2\nw 1 0.3\n1 2 0\n", "line 3: the literal 1 has another weight on line 2"),
        ("p wcnf 2 1\n1 -2 0\n", "line 1: this is a MaxSAT problem"),
        ("p wcnf 2 2 9\n9 1 2 0\n1 -2 0\n", "line 1: this is a MaxSAT problem"),
        ("c from 2022\n3 -2 0\nh 1 2 0\n", "line 3: this is a MaxSAT problem"),
        ("p cnf 6000000 0\n", "line 1: the variables have 12,000,000 values in all"),
        ("p cnf 2 1\nx1 2 0\n", "line 2: expected a clause, but found 'x1'"),
    ],
    ids=range(11),
)
def test_what_would_be_counted_wrongly_is_refused(tmp_path, text, message):
    with pytest.raises(jspn.FormatError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_long_chain_has_a_linear_circuit_and_a_fibonacci_number_of_models(tmp_path, is_shuffled):
    count = 1000
    order = np.random.default_rng(0).permutation(count) if is_shuffled else np.arange(count)
    model = loaded(tmp_path, dimacs(count, list(itertools.pairwise(order + 1))))
    assert_close(jspn.log_partition(*model), (count + 2) * np.log((1 + 5**0.5) / 2) - np.log(5) / 2)
    assert model.circuit.num_edges < 20 * count


def test_a_formula_that_needs_the_search_for_a_vtree(tmp_path):
    rng, count = np.random.default_rng(0), 20
    clauses = [(rng.choice(count, 3, replace=False) + 1) * rng.choice([-1, 1], 3) for _ in range(50)]
    with pytest.raises(sdd_worker.PoorVtreeError):
        sdd_worker._FixedVtree(list(range(1, count + 1))).conjoined(np.array(clauses).tolist(), 0, count)
    rows, holds = np.arange(2**count), True
    for clause in clauses:
        holds &= np.any([(rows >> (abs(literal) - 1) & 1) == (literal > 0) for literal in clause], axis=0)
    assert_close(np.exp(jspn.log_partition(*loaded(tmp_path, dimacs(count, clauses)))), holds.sum())


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        ("print('calloc failed', flush=True); os._exit(1)", "exit status 1; calloc failed"),
        ("os.kill(os.getpid(), 9)", "Killed"),
        ("bytearray(2**35)", "MemoryError"),
    ],
    ids=["exit", "signal", "memory"],
)
def test_a_failure_of_the_compiler_is_an_error_here(tmp_path, monkeypatch, failure, cause):
    """The compiler's process finds this stand-in for PySDD, since this one has imported the real one already."""
    pytest.importorskip("pysdd.sdd")
    (tmp_path / "pysdd.py").write_text(f"import os; {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(jspn.FormatError, match=f"PySDD failed to compile this formula .*{cause}"):
        loaded(tmp_path, dimacs(2, [[1, 2]]))
