"""BIF and UAI files, as people have them and as other tools read them."""

import csv
import gzip

import numpy as np
import pytest

import jspn
from tests.composition.enumeration import value
from tests.formats.damage import assert_survives_damage
from tests.networks.random_networks import all_rows, bayesian, joint, markov
from tests.oracles import SHARED, assert_close, needs_shared

UNTIDY = """// saved by hand
network "A garden" { property "author = {someone}; http://example.org" ; }
/* probability ( rain ) { table 1, 0; } */
probability ( wet | rain, age ) {  // before its variables
  (no, <5) 0.9, 0.1;  (heavy rain, (5_12]) 0.2 0.8;
  property note = 'rows in any order';
  default 5e-1, .5;
}
variable rain { type discrete [ 2 ] { no, heavy rain }; property position = (1, 2) ; }
variable age { property first ; type discrete[3] { <5, (5_12], 12+/old }; }
variable "wet" { type discrete [2] { "a,b" "None" }; }
probability ( rain ) { table 0.75, /* dry */ 0.25; }
probability ( "age" "rain" ) { table 0.2 0.1  0.3 0.1  0.5 0.8 ; }
"""
UAI = "BAYES # comment\n2\n2 3\n2\n2 0 1\n1 0\n\n6\n0.1 0.2 0.7\n0 1 0\n2 0.4 0.6\n"


def loaded(folder, text, **options):
    (folder / "file").write_bytes(text.encode() if isinstance(text, str) else text)
    return jspn.load(folder / "file", **options)


@pytest.mark.parametrize(
    "save",
    [str, lambda text: gzip.compress(text.encode()), lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")],
)
def test_an_untidy_bif_file(tmp_path, save):
    model = loaded(tmp_path, save(UNTIDY))
    labels = {"rain": ("no", "heavy rain"), "age": ("<5", "(5_12]", "12+/old"), "wet": ("a,b", "None")}
    assert [(each.name, each.labels) for each in model.circuit.variables] == list(labels.items())
    assert_close(jspn.get_params(*model, "age")["probs"], [[0.2, 0.3, 0.5], [0.1, 0.1, 0.8]])
    assert_close(jspn.get_params(*model, "wet")["probs"][..., 1], [[0.1, 0.5, 0.5], [0.5, 0.8, 0.5]])
    assert_close(np.exp(jspn.log_prob(*model, {"rain": "no", "age": "<5", "wet": "None"})), 0.75 * 0.2 * 0.1)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (UNTIDY, "(no, <5)", "(no, <6)", "line 5: 'age' has no state '<6'"),
        (UNTIDY, "0.9, 0.1", "0.9, 0.3", r"line 5: the probabilities of 'wet' given \(no, <5\) add up to 1.2"),
        (UNTIDY, "0.9, 0.1", "0.9, NaN", "line 5: .* add up to nan"),
        (UNTIDY, "0.9, 0.1", "1", "line 5: expected 2 probabilities, but found 1"),
        (UNTIDY, "(heavy rain, (5_12])", "(no, <5)", "line 5: .* given already"),
        (UNTIDY, "default 5e-1, .5;", "", r"line 4: .* given \(no, \(5_12\]\) are missing"),
        (UNTIDY, "discrete[3]", "discrete[4]", "line 10: 'age' is declared with 4 states, but lists 3"),
        (UNTIDY, "discrete[3]", "continuous", "line 10: expected type discrete"),
        (UNTIDY, "( rain ) { table 0.75,", "( rain | wet ) { default 0.75,", r"line \d+: the parents form a cycle"),
        (UNTIDY, "rain, age )", "rain, size )", "line 4: 'size' is needed here"),
        (UNTIDY, "0.8 ; }", "0.8 ;", "line 13: the file ends"),
        (UNTIDY, "/* dry */", "/* dry", "line 12: .* a comment that never ends"),
        (UAI, "0 1 0\n", "0 -1 0\n", "line 10: an entry must be a finite number from 0"),
        (UAI, "2 0 1", "2 0 2", "line 5: a variable must be a whole number from 0 to 1"),
        (UAI, "\n6\n", "\n5\n", "line 8: the table of factor 0 needs 6 entries"),
        (UAI, " 0.6", "", "line 11: a table has only 1 of its 2 entries"),
        (UAI, " 0.6", " 0.6 1", "line 11: the file should end here"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, old, new, message):
    with pytest.raises(jspn.FormatError, match=message):
        loaded(tmp_path, text.replace(old, new))


@pytest.mark.parametrize("text", [UNTIDY, UAI, UAI.replace("BAYES", "MARKOV")], ids=["bif", "bayes", "markov"])
def test_damaged_files(tmp_path, text):
    assert_survives_damage(tmp_path / "file", text)


@pytest.mark.parametrize("comment", ['// a "note"; {x}, y\n', "//note\n", "/*note*/", "/* a, b; */"])
def test_a_comment_may_touch_any_word_of_a_bif_file(tmp_path, comment):
    text = "network~ n~{~}~variable~ site~{~type~ discrete~[~3~]~{~http://a.b~,~N/A~,~12+~}~;~}~"
    text += "probability~(~site~)~{~table~ 0.5~,~0.3~,~0.2~;~}~"
    model = loaded(tmp_path, text.replace("~", comment))
    assert [(each.name, each.labels) for each in model.circuit.variables] == [("site", ("http://a.b", "N/A", "12+"))]
    assert_close(jspn.marginals(*model)[0], [0.5, 0.3, 0.2])


@needs_shared
def test_a_real_file_with_such_comments_equals_its_twin():
    ours = jspn.load(SHARED / "networks" / "other" / "refused_water.bif", encoding="latin-1")
    twin = jspn.load(SHARED / "networks" / "bif" / "water.bif.gz")
    assert ours.circuit.variables == twin.circuit.variables
    assert_close(jspn.marginals(*ours), jspn.marginals(*twin), 1e-4)


def test_xmlbif_is_refused_by_name(tmp_path):
    with pytest.raises(jspn.FormatError, match="this is XMLBIF"):
        loaded(tmp_path, '<?xml version="1.0"?>\n<!-- saved -->\n<BIF VERSION="0.3"><NETWORK></NETWORK></BIF>')


def test_a_uai_file_and_its_evidence(tmp_path):
    model = loaded(tmp_path, UAI)
    assert_close(jspn.get_params(*model, "1")["probs"], [[0.1, 0.2, 0.7], [0, 1, 0]])
    with pytest.warns(UserWarning, match="says BAYES, but a row of its table 1"):
        assert loaded(tmp_path, UAI.replace("0.4 0.6", "0.4 0")).circuit.names == ("factor/0", "factor/1")

    def rows(text):
        (tmp_path / "evid").write_text(text)
        return np.nan_to_num(jspn.read_evidence(model.circuit, tmp_path / "evid"), nan=-1).tolist()

    assert rows("0") == rows("1\n0\n") == [[-1, -1]]
    assert rows("1 1 2") == rows("1\n1 1 2") == [[-1, 2]]
    assert rows("2\n1 1 2\n2 0 1 1 1\n") == [[-1, 2], [1, 1]]
    assert rows("2\n1 1 2\n0\n") == [[-1, 2], [-1, -1]]
    with pytest.raises(jspn.FormatError, match="line 1: the value of column 0 must be .* to 1, not '2'"):
        rows("1 0 2")


@pytest.mark.parametrize(("make", "name"), [(bayesian, "a.bif"), (bayesian, "a.uai.gz"), (markov, "a.uai")])
def test_an_export_is_read_back(tmp_path, make, name):
    for seed in range(5):
        model, factors = make(seed)
        jspn.save(tmp_path / "model.jspn", *model)
        jspn.export(tmp_path / name, *jspn.load(tmp_path / "model.jspn"))
        rows = all_rows(model.circuit)
        np.testing.assert_allclose(value(jspn.load(tmp_path / name), rows), joint(factors, rows), rtol=2e-5)


def test_odd_labels_are_spelled_for_pyagrum_and_come_back(tmp_path):
    labels = {"a b": ["<5", ">5", "_5"], "table": ["1.5", '"};//', "é", "1e5"]}
    model = jspn.bayesian_network({"a b": [], "table": ["a b"]}, variables=labels)
    with pytest.warns(UserWarning, match="spelled so that other tools read them"):
        jspn.export(tmp_path / "odd.bif", *model)
    assert jspn.load(tmp_path / "odd.bif").circuit == model.circuit
    theirs = pytest.importorskip("pyagrum").loadBN(str(tmp_path / "odd.bif"))
    assert_close(theirs.cpt(1).toarray(), jspn.get_params(*model, "table")["probs"])


def test_what_pyagrum_writes(tmp_path):
    pyagrum = pytest.importorskip("pyagrum")
    pyagrum.initRandom(1)
    theirs = pyagrum.fastBN("a{x|y|z}->c[4]<-b[2]")
    for name in "a.bif", "a.uai":
        pyagrum.saveBN(theirs, str(tmp_path / name))
        found = jspn.marginals(*jspn.load(tmp_path / name), [2, np.nan, 0])[1]
        assert_close(found, pyagrum.getPosterior(theirs, evs={"a": 2, "b": 0}, target="c").toarray(), 1e-4)
    field = pyagrum.fastMRF("a[2]--b[3]--c[4];c--d[5];d--a")
    pyagrum.saveMRF(field, str(tmp_path / "b.uai"))
    found = jspn.marginals(*jspn.load(tmp_path / "b.uai"), {1: 2})[3]
    assert_close(found, pyagrum.getPosterior(field, evs={"b": 2}, target="d").toarray(), 1e-4)


def test_pgmpy_writes_the_child_slowest(tmp_path):
    model = loaded(tmp_path, UAI.replace("0.1 0.2 0.7\n0 1 0", "0.1 0 0.2 1 0.7 0"))
    assert_close(jspn.get_params(*model, "1")["probs"], [[0.1, 0.2, 0.7], [0, 1, 0]])


def test_what_a_format_cannot_hold_is_refused(tmp_path, example):
    circuit, params = bayesian(0)[0]
    for model, message in [
        (example, "no Bayesian or Markov network"),
        (markov(0)[0], "only Bayesian networks"),
        ((circuit, params._replace(log_weights=2 * params.log_weights)), "do not add up to 1"),
    ]:
        with pytest.raises(jspn.FormatError, match=message):
            jspn.export(tmp_path / "a.bif", *model)
    assert not list(tmp_path.iterdir())


@needs_shared
@pytest.mark.parametrize("name", ["alarm", "child", "insurance", "pathfinder"])
def test_bnlearns_networks(name, monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "yardsticks")
    import networks

    path = SHARED / "networks" / "bif" / f"{name}.bif.gz"
    model, rows = jspn.load(path), networks.draw(reference := networks.read_bif(path), 4, hidden=0.7)
    assert [list(each.labels) for each in model.circuit.variables] == reference.states
    assert_close(jspn.log_prob(*model, rows), [networks.log_value(reference, row) for row in rows], 1e-4)


@needs_shared
@pytest.mark.parametrize(
    "name",
    [
        *("Grids_12", "Promedus_22", "Promedus_24", "Promedus_30"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("Pedigree_13", "Segmentation_12")),
    ],
)
def test_the_competitions_answers(name):
    path = SHARED / "networks" / "uai" / f"{name}.uai"
    model = jspn.load(path)
    (row,) = jspn.read_evidence(model.circuit, f"{path}.evid")
    expected = dict(csv.reader((path.parents[1] / "expected.csv").read_text().splitlines()))[f"uai/{name}.uai"]
    assert abs(jspn.log_value(*model, row) / np.log(10) - float(expected)) < 1e-4
    numbers = iter(path.with_suffix(".uai.MAR").read_text().split()[2:])
    for probs in np.asarray(jspn.marginals(*model, row)):
        expected = [float(next(numbers)) for _ in range(int(next(numbers)))]
        assert abs(probs[: len(expected)] - expected).max() < 1e-4
