import csv
import gzip
import re

import numpy as np
import pytest

import jspn
from tests import oracles
from tests.formats.samples import BITS, FOLDER, MIXTURE, SAMPLES
from tests.oracles import SHARED, all_rows, assert_close, needs_shared, random_dag

MODELS = SHARED / "models"


def load(folder, content, **options):
    (folder / "model").write_bytes(content.encode() if isinstance(content, str) else content)
    return jspn.load(folder / "model", **options)


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_told_by_content(name, tmp_path):
    text, meaning, rows = SAMPLES[name]
    model = load(tmp_path, text)
    assert_close(np.exp(jspn.log_value(*model, rows)), oracles.value(meaning, rows))
    for variant in (
        gzip.compress(text.encode()),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
    ):
        assert load(tmp_path, variant).circuit == model.circuit
    assert load(tmp_path, text.encode("utf-16"), encoding="utf-16").circuit == model.circuit


def test_a_whole_log_weight_is_not_taken_for_a_child(tmp_path):
    circuit, params = load(tmp_path, "(2)\nv 0 0\nv 0 1\n+ 1 0\n+ 0 -1 2 -2\nEOF\n")
    assert_close(oracles.log_value(circuit, params.log_weights, [[0], [1]]), [-1, -2])


def write_folder(folder, changes):
    for name, text in (FOLDER | changes).items():
        (folder / name).write_text(text)
    return folder


def test_an_id_spn_folder(tmp_path):
    circuit, params = jspn.load(write_folder(tmp_path, {}))
    assert_close(np.exp(oracles.log_value(circuit, params.log_weights, BITS)), oracles.value(MIXTURE, BITS))
    (tmp_path / "spac-3.ac").unlink()
    with pytest.raises(jspn.FormatError, match=r"spac\.m, line \d+: the folder has no spac-3\.ac"):
        jspn.load(tmp_path)


def mutations(text, count):
    rng, tokens = np.random.default_rng(0), re.findall(r"[\w.]+|.|\n", text)
    junk = [
        "",
        "-1",
        "0",
        "1",
        "3",
        "nan",
        "inf",
        "1e999",
        "9" * 30,
        "2147483647",
        "x",
        "(",
        ")",
        "[",
        "]",
        "\n",
        "null",
        '"',
        "é",
        "[]",
    ]
    yield from (text[:cut] for cut in rng.integers(len(text), size=count // 3))
    for _ in range(count):
        changed = list(tokens)
        for place in rng.integers(len(tokens), size=rng.integers(1, 3)):
            changed[place] = rng.choice(junk if rng.random() < 0.6 else tokens)
        yield "".join(changed)


@pytest.mark.filterwarnings("ignore:.*names its variables")
@pytest.mark.parametrize("name", [*SAMPLES, *FOLDER])
def test_a_damaged_file_loads_or_names_the_place(name, tmp_path):
    refused = 0
    for text in mutations(FOLDER.get(name) or SAMPLES[name][0], 400):
        try:
            circuit, params = (
                jspn.load(write_folder(tmp_path, {name: text})) if name in FOLDER else load(tmp_path, text)
            )
        except (jspn.FormatError, jspn.StructureError) as error:
            assert str(tmp_path) in str(error)
            assert re.search(r"line \d|node|link \d|variable|top level|graph", str(error)), error
            refused += 1
        else:
            assert jspn.is_complete(circuit) and jspn.is_decomposable(circuit)
            assert not np.isnan(np.asarray(params.log_weights)).any()
    assert refused > 100


@pytest.mark.parametrize("name", ["zhao", "psdd", "libra", "ref-graph", "deeprob"])
def test_a_file_cut_at_a_line_is_refused(name, tmp_path):
    lines = SAMPLES[name][0].splitlines(keepends=True)
    first, last = {"psdd": (5, 0), "libra": (1, 1), "ref-graph": (1, 2)}.get(name, (1, 0))
    for count in range(first, len(lines) - last):
        with pytest.raises(jspn.FormatError, match=r"line \d+"):
            load(tmp_path, "".join(lines[:count]))


@pytest.mark.parametrize(
    "content",
    ["(" * 200_000, '{"a":' * 100_000, "(2 99999999999)\nv 0 0\nEOF\n", "Bernoulli(V0|p=__import__('os'))", "bomb"],
    ids=["nesting", "json", "domain", "code", "bomb"],
)
def test_limits(content, tmp_path):
    with pytest.raises(jspn.FormatError):
        load(tmp_path, gzip.compress(b"\n" * 2**20) * 3000 if content == "bomb" else content)


def test_padding_cannot_take_quadratic_memory(tmp_path):
    wide = f"Histogram(V0|{list(range(5001))};{[1] * 5000})"
    with pytest.raises(jspn.FormatError, match="times the mean"):
        load(tmp_path, "(" + " + ".join(f"1*({leaf})" for leaf in [wide, *["Histogram(V0|[0,1];[1])"] * 5000]) + ")")
    model = load(tmp_path, "(999999)\n" + "v 0 999998\n" * 5000 + f"+ {' '.join(map(str, range(5000)))}\nEOF\n")
    assert_close(jspn.log_value(*model, [[np.nan], [999_998], [5]]), [np.log(5000), np.log(5000), -np.inf])


def test_deep_nesting_within_the_limit(tmp_path):
    assert load(tmp_path, "(1.0*" * 20_000 + "Bernoulli(V0|p=0.5)" + ")" * 20_000).circuit.depth == 20_000


@pytest.mark.parametrize("ending", [".spn.txt", ".eq", ".json.gz"])
def test_exports_read_back(ending, tmp_path):
    root, rows = random_dag(0), all_rows((2, 3, 2, 2))
    jspn.export(tmp_path / f"model{ending}", *jspn.build(root))
    circuit, params = jspn.load(tmp_path / f"model{ending}")
    expected = oracles.value(root, rows)
    assert_close(
        np.exp(oracles.log_value(circuit, params.log_weights, rows)),
        expected / (1 if ending == ".spn.txt" else expected.sum()),
    )


def test_a_refused_export_leaves_the_file(tmp_path):
    (path := tmp_path / "kept").write_text("before")
    for root, format, message in [
        (oracles.hidden_chain(40, 2), "spflow", "is a tree"),
        (jspn.Poisson(0, 1), "zhao", "Poisson"),
        (jspn.Poisson(0, 1), "deeprob", "Poisson"),
    ]:
        with pytest.raises(jspn.FormatError, match=message):
            jspn.export(path, *jspn.build(root), format)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept", "before")]


def test_graphviz_keeps_names_as_text(tmp_path):
    jspn.export(tmp_path / "m.dot", *jspn.build(jspn.Sum([jspn.Indicator(0, 1)], [0.5]), ['a"]; x']))
    assert (tmp_path / "m.dot").read_text().splitlines()[1:4] == [
        '  n0 [label="a\\"]; x = 1", shape=box];',
        '  n1 [label="+", shape=circle];',
        '  n1 -> n0 [label="0.5"];',
    ]


def expected_rows():
    return list(csv.DictReader((MODELS / "expected.csv").read_text().splitlines())) if MODELS.is_dir() else []


@needs_shared
@pytest.mark.parametrize("row", expected_rows(), ids=[row["file"] for row in expected_rows()])
def test_published_values(row, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(SHARED / "data"))
    model = jspn.load(MODELS / row["file"])
    values = np.asarray(jspn.log_value(*model, jspn.datasets.load(row["dataset"]).test), float)
    assert abs(values.mean() - float(row["mean_test_log_value"])) < 1e-4
    assert abs(jspn.log_partition(*model) - float(row["log_partition"])) < 1e-4


@needs_shared
@pytest.mark.filterwarnings("ignore:.*names its variables")
@pytest.mark.parametrize(
    "files",
    [("40_eqq.txt", "40_testdata.txt", "40_ll.txt"), ("NIPS5.spn", "NIPS5.inputdata.txt", "NIPS5.outputdata.txt")],
)
def test_spflows_own_values(files):
    model, rows, expected = (MODELS / "spflow" / file for file in files)
    assert_close(jspn.log_value(*jspn.load(model), jspn.read_table(rows)), np.loadtxt(expected))


@needs_shared
def test_the_other_references(monkeypatch):
    def values(file, rows):
        circuit, params = jspn.load(MODELS / file)
        return oracles.log_value(circuit, params.log_weights, rows)

    assert_close(
        np.exp(values("psdd/little_4var.psdd", [[0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])), [0.07, 0.03, 0.14]
    )
    assert_close(values("libra/model2.spn", all_rows([2] * 3)), values("libra/model2.ac", all_rows([2] * 3)))
    images = np.random.default_rng(0).random((3, 784)) < 0.02
    assert_close(values("juice/mnist_cats8_181.jpc", images), values("juice/mnist_cats8_181.spn", images))
    assert_close(jspn.log_partition(*jspn.load(MODELS / "spflow/NIPS5.spn")), 0.4105, 1e-4)
    monkeypatch.setenv("JSPN_DATA", str(SHARED / "data"))
    sizes = np.array([variable.size for variable in jspn.load(MODELS / "libra/msweb.ac").circuit.variables])
    assert ((sizes == 1).sum(), (jspn.datasets.load("msweb").test >= sizes).any(1).sum()) == (116, 224)
    assert 235 < values("libra/msweb-mn.ac", [np.nan] * 294)[0] < 245
