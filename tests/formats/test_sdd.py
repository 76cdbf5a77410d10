"""SDD files as PySDD writes them, against its counts."""

import numpy as np
import pytest
from pysdd.sdd import SddManager, Vtree

import jspn
from tests import oracles
from tests.oracles import SHARED, assert_close, needs_shared

COUNT = 7


def written(folder, seed, clauses=5):
    """A random formula that skips the last variable, and the clauses of it."""
    rng = np.random.default_rng(seed)
    tree = Vtree(COUNT, (1 + rng.permutation(COUNT)).tolist(), ["balanced", "right", "left"][seed % 3])
    manager, literals = (
        SddManager.from_vtree(tree),
        rng.integers(1, COUNT, (clauses, 3)) * rng.choice([-1, 1], (clauses, 3)),
    )
    formula = manager.true()
    for first, second, third in literals.tolist():
        formula &= manager.literal(first) | manager.literal(second) | manager.literal(third)
    manager.vtree().save(bytes(folder / "rule.vtree"))
    manager.save(bytes(folder / "rule.sdd"), formula)
    return manager, formula, literals


@pytest.mark.parametrize(("seed", "clauses"), [(0, 0), (1, 1), (2, 80), *((seed, 7) for seed in range(6))])
def test_the_value_is_the_formula(seed, clauses, tmp_path):
    _manager, formula, literals = written(tmp_path, seed, clauses)
    (circuit, params), rows = jspn.load(tmp_path / "rule.sdd"), oracles.all_rows([2] * COUNT)
    holds = (rows[:, abs(literals) - 1] == (literals > 0)).any(2).all(1)
    assert_close(np.exp(oracles.log_value(circuit, params.log_weights, rows)), holds)
    assert holds.sum() == formula.global_model_count()


def test_counts_weighted_counts_and_products(tmp_path):
    manager, formula, _ = written(tmp_path, 3)
    model, weights, counter = (
        jspn.load(tmp_path / "rule.sdd"),
        np.random.default_rng(0).random((COUNT, 2)),
        formula.wmc(log_mode=False),
    )
    for index, (no, yes) in enumerate(weights, 1):
        counter.set_literal_weight(manager.literal(-index), no)
        counter.set_literal_weight(manager.literal(index), yes)
    assert_close(jspn.log_partition(*model), np.log(formula.global_model_count()))
    assert_close(jspn.log_value(*model, jspn.Soft(np.log(weights))), np.log(counter.propagate()))
    rows = oracles.all_rows([2] * COUNT)
    square = jspn.multiply(model, model)
    assert_close(oracles.log_value(square.circuit, square.params.log_weights, rows), jspn.log_value(*model, rows))
    jspn.save(tmp_path / "rule.jspn", *model)
    assert jspn.load(tmp_path / "rule.jspn").circuit.has_hard_zeros


VTREE, SDD = (
    "c a comment\nvtree 3\nL 0 1\nL 2 2\nI 1 0 2\n",
    "sdd 5\nL 1 0 1\nL 2 2 2\nL 3 0 -1\nF 4\nD 0 1 2 1 2 3 4\n",
)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sdd", "D 0 1 2 1 2 3 4\n", "", "line 5: the header counts 5 nodes, but there are 4; is the file truncated"),
        ("sdd", " 3 4\n", " 3", "line 6: expected 8 fields"),
        ("sdd", " 3 4\n", " 3 9\n", "line 6: 9 is needed here"),
        ("sdd", " 3 4\n", " 3 2\n", "line 5: this node is not under the last"),
        ("sdd", "2 1 2 3 4", "2 2 1 3 4", "line 6: a node for vtree node 2 stands where"),
        ("sdd", "L 2 2 2", "L 2 2 1", "line 3: variable 1 is not at node 2"),
        ("sdd", "F 4", "F 3", "line 5: node 3 is defined twice"),
        ("sdd", "F 4", "X 4", "line 5: 'X' is not a kind"),
        ("sdd", "sdd 5\n", "", "line 1: expected 'sdd COUNT'"),
        ("vtree", "I 1 0 2", "I 1 0 0", "line 5: node 0 already has a parent"),
        ("vtree", "L 2 2", "L 2 1", "line 4: variables count from 1"),
        ("vtree", "L 2 2", "L 2 two", "line 4: invalid literal"),
    ],
)
def test_damage_is_found_with_its_line(name, old, new, message, tmp_path):
    for ending, text in {"sdd": SDD, "vtree": VTREE}.items():
        (tmp_path / f"rule.{ending}").write_text(text.replace(old, new) if ending == name else text)
    with pytest.raises(jspn.FormatError, match=f"rule.{name}, {message}"):
        jspn.load(tmp_path / "rule.sdd")


def test_a_vtree_elsewhere(tmp_path):
    (tmp_path / "rule.sdd").write_text(SDD)
    (tmp_path / "other").write_text(VTREE)
    with pytest.raises(jspn.FormatError, match="there is no rule.vtree beside it"):
        jspn.load(tmp_path / "rule.sdd")
    assert jspn.mpe(*jspn.load(tmp_path / "rule.sdd", vtree=tmp_path / "other")).tolist() == [1, 1]


def with_other_ids(text, seed):
    lines = [line.split() for line in text.splitlines() if not line.startswith("c")]
    ids = 3 * np.random.default_rng(seed).permutation(len(lines) - 1)
    for fields in lines[1:]:
        own = slice(1, 2 if fields[0] == "L" else 4)
        fields[own] = [str(ids[int(field)]) for field in fields[own]]
    return "".join(" ".join(fields) + "\n" for fields in lines)


@pytest.mark.parametrize("seed", range(6))
def test_the_ids_of_a_vtree_do_not_matter(seed, tmp_path):
    written(tmp_path, seed)
    before = jspn.load(tmp_path / "rule.sdd")
    (tmp_path / "rule.vtree").write_text(with_other_ids((tmp_path / "rule.vtree").read_text(), seed))
    assert jspn.load(tmp_path / "rule.sdd").circuit == before.circuit


def test_a_file_that_names_vtree_nodes_by_their_ids_still_loads(tmp_path):
    (tmp_path / "rule.vtree").write_text("vtree 3\nL 0 1\nL 1 2\nI 2 0 1\n")
    (tmp_path / "rule.sdd").write_text("sdd 5\nL 1 0 1\nL 2 1 2\nL 3 0 -1\nF 4\nD 0 2 2 1 2 3 4\n")
    assert jspn.mpe(*jspn.load(tmp_path / "rule.sdd")).tolist() == [1, 1]


@needs_shared
@pytest.mark.parametrize("name", ["big-swap", "opt-swap"])
def test_the_examples_of_pysdd(name):
    path = SHARED / "models" / "sdd" / f"{name}.sdd"
    manager = SddManager.from_vtree(Vtree.from_file(bytes(path.with_suffix(".vtree"))))
    models = manager.read_sdd_file(bytes(path)).global_model_count()
    assert_close(jspn.log_partition(*jspn.load(path)), np.log(models))
