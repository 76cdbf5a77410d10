"""Text is UTF-8 unless the user names an encoding, and a file is written back in the bytes that it had."""

import json

import pandas as pd
import pytest

import jspn
from jspn.cli.main import main

TOWNS = "town,size\nPlzeň,big\n{},small\nBrno,big\n"
NETWORK = "variable déšť { type discrete [2] { žádný, silný }; }\nprobability (déšť) { table 0.75, 0.25; }\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "towns.jspn"
    table = pd.DataFrame({"town": ["Plzeň", "Brno", "Aš", "Aš"] * 9, "size": ["big", "big", "small", "small"] * 9})
    jspn.save(path, *jspn.chow_liu(table))
    return str(path)


@pytest.mark.parametrize(("encoding", "line"), [("cp1250", 2), ("utf-16", 1), ("utf-16-le", 1), ("utf-32", 1)])
def test_a_table_that_is_not_utf8_needs_its_encoding_named(tmp_path, encoding, line):
    (tmp_path / "towns.csv").write_bytes(TOWNS.format("Aš").encode(encoding))
    with pytest.raises(jspn.FormatError, match=f"line {line}: the text is not UTF-8.*encoding option"):
        jspn.read_table("towns.csv")
    assert jspn.read_table("towns.csv", encoding=encoding).to_frame()["town"].tolist() == ["Plzeň", "Aš", "Brno"]


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16"])
def test_a_model_that_is_not_utf8_needs_its_encoding_named(tmp_path, encoding):
    (tmp_path / "rain.bif").write_bytes(NETWORK.encode(encoding))
    with pytest.raises(jspn.FormatError, match="line 1: the text is not UTF-8.*encoding option"):
        jspn.load("rain.bif")
    (rain,) = jspn.load("rain.bif", encoding=encoding).circuit.variables
    assert (rain.name, rain.labels) == ("déšť", ("žádný", "silný"))
    for wrong in "klingon", "base64":
        with pytest.raises(jspn.FormatError, match=f"no text encoding '{wrong}'"):
            jspn.load("rain.bif", encoding=wrong)


def test_the_encoding_holds_for_a_vtree_and_can_be_named_for_evidence(tmp_path):
    for name, text in {"x.sdd": "sdd 1\nL 0 0 1\n", "x.vtree": "vtree 1\nL 0 1\n", "x.evid": "1 0 1\n"}.items():
        (tmp_path / name).write_bytes(text.encode("utf-16"))
    circuit, _ = jspn.load("x.sdd", encoding="utf-16")
    assert jspn.read_evidence(circuit, "x.evid", encoding="utf-16").tolist() == [[1]]


def test_a_command_advises_the_flag_that_mends_its_file(tmp_path, capsys):
    (tmp_path / "rain.bif").write_bytes(NETWORK.encode("cp1250"))
    (tmp_path / "days.csv").write_bytes("déšť\nsilný\n".encode("utf-16"))
    for command, advice in [
        ("query rain.bif", "--encoding"),
        ("query rain.bif days.csv --encoding utf-16", "--model-encoding"),
    ]:
        assert main(command.split()) == 1
        assert capsys.readouterr().err.split()[-1] == advice
        assert main([*command.split(), advice, "cp1250"]) == 0
        assert "silný" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("codec", "mark", "named"),
    [
        ("utf-8", "", "utf-8-sig"),
        ("utf-8", "\ufeff", "utf-8"),
        ("utf-8", "\ufeff", None),
        ("cp1250", "", "cp1250"),
        ("utf-16-le", "\ufeff", "utf-16"),
        ("utf-16-be", "\ufeff", "utf-16"),
        ("utf-16-be", "\ufeff", "utf-16-be"),
        ("utf-16-le", "", "UTF16"),
        ("utf-32-be", "\ufeff", "utf-32"),
    ],
)
def test_impute_keeps_the_encoding_and_the_byte_order_mark(tmp_path, towns, codec, mark, named):
    def as_json(town):
        return json.dumps({"columns": ["town", "size"], "rows": [[town, "small"]]}, ensure_ascii=False) + "\n"

    for name, text, output, expected in [
        ("a.csv", TOWNS.format(""), "a.csv", TOWNS.format("Aš")),
        ("a.csv", TOWNS.format(""), "a.tsv", TOWNS.format("Aš").replace(",", "\t")),
        ("a.json", as_json(None), "a.json", as_json("Aš")),
    ]:
        (tmp_path / name).write_bytes((mark + text).encode(codec))
        assert main(["impute", towns, name, "-o", output, *(["--encoding", named] if named else [])]) == 0
        assert (tmp_path / output).read_bytes() == (mark + expected).encode(codec)


def test_a_label_that_the_encoding_lacks_is_an_error_and_the_file_stays(tmp_path, towns, capsys):
    (tmp_path / "a.csv").write_bytes(before := "town,size,who\nBrno,big,Zoë\n,small,Jan\n".encode("latin-1"))
    assert main(["impute", towns, "a.csv", "-o", "a.csv", "--encoding", "latin-1"]) == 1
    assert "line 3: the table is in iso8859-1, which has no 'š'" in capsys.readouterr().err
    assert (tmp_path / "a.csv").read_bytes() == before
