"""UAI files in the orders and layouts of the competitions, pyAgrum and pgmpy."""

import itertools
import re

import numpy as np
import pytest

import jspn
from tests.composition.enumeration import value
from tests.formats.test_networks import loaded
from tests.networks.random_networks import all_rows
from tests.oracles import SHARED, assert_close, needs_shared

EVEN = np.array([[0.6, 0.3, 0.1], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])  # its columns add up to 1 too


def listing(entries, shape, between="\n"):
    """A network whose last variable is the child of all the others, laid out as by pgmpy."""
    *parents, child = range(len(shape))
    scopes = [f"1 {parent}" for parent in parents] + [f"{len(shape)} {' '.join(map(str, [*parents, child]))}"]
    tables = [np.full(size, 1 / size) for size in shape[:-1]] + [entries]
    head = ["BAYES", str(len(shape)), " ".join(map(str, shape)), str(len(shape)), *scopes]
    return "\n".join(head) + "\n\n" + between.join(f"{len(own)}\n{' '.join(map(str, own))}" for own in tables)


def last_table(model):
    return jspn.get_params(*model, str(model.circuit.num_variables - 1))["probs"]


@pytest.mark.parametrize("order", ["C", "F"], ids=["competitions", "pgmpy"])
@pytest.mark.parametrize("between", ["\n", "\n\n"])
def test_the_sums_of_the_rows_show_the_order(tmp_path, order, between):
    rng = np.random.default_rng(0)
    tests = [np.array([[1 - miss, miss], [3 * miss, 1 - 3 * miss]]) for miss in (5e-3, 1e-6)]
    for table in *tests, rng.dirichlet([1, 1], (3, 2)), rng.dirichlet([1e5] * 3, (3, 3)):
        found = last_table(loaded(tmp_path, listing(table.ravel(order), table.shape, between)))
        np.testing.assert_allclose(found, table, rtol=1e-5)


def test_an_order_that_the_file_does_not_show_must_be_named(tmp_path):
    text = listing(EVEN.ravel("F"), EVEN.shape)
    with pytest.raises(jspn.FormatError, match="line 6: .*table_order='uai' or 'pgmpy'"):
        loaded(tmp_path, text)
    assert_close(last_table(loaded(tmp_path, text, table_order="pgmpy")), EVEN)
    assert_close(last_table(loaded(tmp_path, text, table_order="uai")), EVEN.T)
    with pytest.raises(ValueError, match="table_order must be one of"):
        loaded(tmp_path, text, table_order="libdai")


def test_no_order_is_asked_for_where_it_cannot_matter_or_the_layout_is_the_usual_one(tmp_path):
    symmetric = (EVEN + EVEN.T) / 2
    assert_close(last_table(loaded(tmp_path, listing(symmetric.ravel(), EVEN.shape))), symmetric)
    assert_close(last_table(loaded(tmp_path, listing(EVEN.ravel(), EVEN.shape, "\n\n"))), EVEN)


def test_scopes_that_are_no_families_keep_the_usual_order(tmp_path):
    with pytest.warns(UserWarning, match="read as a Markov network"):
        model = loaded(tmp_path, "BAYES\n2\n2 2\n2\n1 0\n2 1 0\n\n2\n1 1\n4\n0.9 0.3 0.1 0.7\n")
    assert_close(value(model, all_rows(model.circuit)), [0.9, 0.1, 0.3, 0.7])


@pytest.mark.parametrize("kind", ["BN", "MRF"])
def test_pyagrums_files_after_an_editor_has_changed_them(tmp_path, kind):
    pyagrum = pytest.importorskip("pyagrum")
    pyagrum.initRandom(2)
    theirs = pyagrum.fastBN("a[2]->c[2]<-b[3]") if kind == "BN" else pyagrum.fastMRF("a[2]--c[2]--b[3]")
    getattr(pyagrum, f"save{kind}")(theirs, str(tmp_path / "a.uai"))
    text, expected = (tmp_path / "a.uai").read_text(), pyagrum.getPosterior(theirs, evs={"a": 1, "b": 0}, target="c")

    def check(text, **options):
        assert_close(
            jspn.marginals(*loaded(tmp_path, text, **options), [1, np.nan, 0])[1, :2], expected.toarray(), 1e-4
        )

    check(re.sub(" +\n", "\n", text))
    check("# a copy\n" + text.replace("\n", "\r\n"))
    check(re.sub(" +#", "#", text))
    without_comments = re.sub("#.*", "", text)
    with pytest.raises(jspn.FormatError, match="table_order='uai' or 'pyagrum'"):
        check(without_comments)
    check(without_comments, table_order="pyagrum")


@pytest.mark.parametrize("scope", list(itertools.permutations(range(3))), ids=str)
def test_a_factor_of_pyagrum_whatever_the_order_of_its_variables(tmp_path, scope):
    pyagrum = pytest.importorskip("pyagrum")
    theirs, sizes = pyagrum.MarkovRandomField(), (2, 3, 2)
    for index, size in enumerate(sizes):
        theirs.add(pyagrum.LabelizedVariable(f"v{index}", "", size))
    factor = theirs.addFactor([f"v{index}" for index in scope])
    factor.fillWith(list(range(1, 13)))
    pyagrum.saveMRF(theirs, str(tmp_path / "a.uai"))
    model = jspn.load(tmp_path / "a.uai")
    rows = all_rows(model.circuit)
    expected = [factor[{f"v{index}": int(cell) for index, cell in enumerate(row)}] for row in rows]
    assert_close(value(model, rows), expected)


@pytest.mark.parametrize("kind", ["BAYES", "MARKOV"])
@pytest.mark.parametrize("between", [" ", "\n"], ids=["one line", "a line for each number"])
def test_a_file_without_rows_has_the_order_of_the_competitions(tmp_path, kind, between):
    table = np.random.default_rng(0).dirichlet([1, 1], (2, 2))
    text = between.join(listing(table.ravel(), table.shape).replace("BAYES", kind).split())
    model = loaded(tmp_path, text)
    rows = all_rows(model.circuit)
    assert_close(value(model, rows), table[tuple(rows.astype(int).T)] / 4)


@needs_shared
def test_a_real_file_of_agrum():
    model = jspn.load(SHARED / "networks" / "other" / "misread_dog.uai")
    # Charniak's dog is out nine times in ten if the family is out and it has no bowel problem.
    assert_close(jspn.marginals(*model, {4: 0, 1: 1})[2, 0], 0.9)


def test_domains_past_the_limit_are_refused_before_the_tables_are_read(tmp_path):
    with pytest.raises(jspn.FormatError, match="line 3: the variables have 11,000,000 values in all"):
        loaded(tmp_path, "MARKOV\n11\n" + "1000000 " * 11 + "\n1\n0\n1 1\n")
