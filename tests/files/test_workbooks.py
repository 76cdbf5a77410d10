"""Workbooks as Excel and other programs write them, beyond what openpyxl writes itself."""

import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import jspn
from jspn.cli.main import main
from jspn.files import write_table
from jspn.files.package import MAIN_TYPES

SHEET, BOOK, TYPES = "xl/worksheets/sheet1.xml", "xl/workbook.xml", "[Content_Types].xml"
ROWS = [["beds", "baths"], [1, 1], [2, None], [3, None], [3, 2]]


def saved(path, rows=ROWS, number_format=None, **parts):
    """``sheet``, ``book`` and ``types`` change the XML of those parts."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"][1:] if number_format else ():
        cell.number_format = number_format
    book.save(stream := io.BytesIO())
    changes = {{"sheet": SHEET, "book": BOOK, "types": TYPES}[part]: change for part, change in parts.items()}
    with zipfile.ZipFile(stream) as plain, zipfile.ZipFile(path, "w") as changed:
        for name in plain.namelist():
            changed.writestr(name, changes.get(name, bytes)(plain.read(name)))
    return path


def impute(source, target, train=None):
    train = pd.DataFrame({"beds": [1, 2, 3] * 9, "baths": [1, 1, 2] * 9}) if train is None else train
    jspn.save(model := source.with_name("flats.jspn"), *jspn.learn_spn(train, variables="categorical"))
    return main(["impute", str(model), str(source), "-o", str(target)])


def second_column(path):
    return [cell.value for cell in openpyxl.load_workbook(path, data_only=True).active["B"][1:]]


@pytest.mark.parametrize("kind", [b"array", b"dataTable"])
def test_the_range_of_a_formula_is_left_alone(kind, tmp_path):
    formula = b'<c r="B2"><f t="%s" ref="$B$2:B3">A2:A3</f><v>1</v></c>' % kind
    source = saved(tmp_path / "in.xlsx", sheet=lambda xml: re.sub(rb'<c r="B2".*?</c>', formula, xml))
    assert impute(source, tmp_path / "out.xlsx") == 0
    assert second_column(tmp_path / "out.xlsx") == [1, None, 2, 2]


@pytest.mark.parametrize("setting", [b"", b"<calcPr/>", b"<calcPr fullCalcOnLoad='false'/>"])
def test_formulas_are_recalculated_whatever_the_setting_was(setting, tmp_path):
    rows = [[*row, "rooms" if line == 1 else f"=A{line}+B{line}"] for line, row in enumerate(ROWS, 1)]
    source = saved(tmp_path / "in.xlsx", rows, book=lambda xml: re.sub(rb"<calcPr.*?>", setting, xml))
    assert impute(source, tmp_path / "out.xlsx") == 0
    assert zipfile.ZipFile(tmp_path / "out.xlsx").read(BOOK).count(b'fullCalcOnLoad="1"') == 1
    assert second_column(tmp_path / "out.xlsx") == [1, 1, 2, 2]


@pytest.mark.parametrize(("old", "new"), [(".xlsx", ".xlsm"), (".xlsm", ".xlsx")])
def test_the_content_type_follows_the_ending(old, new, tmp_path):
    source = saved(
        tmp_path / f"in{old}", types=lambda xml: xml.replace(*(MAIN_TYPES[e].encode() for e in (".xlsx", old)))
    )
    assert impute(source, tmp_path / f"out{new}") == 0
    assert (b"macroEnabled" in zipfile.ZipFile(tmp_path / f"out{new}").read(TYPES)) == (new == ".xlsm")


def test_macros_are_not_put_into_xlsx(tmp_path, capsys):
    source = saved(
        tmp_path / "in.xlsm", types=lambda xml: xml.replace(*(MAIN_TYPES[e].encode() for e in (".xlsx", ".xlsm")))
    )
    with zipfile.ZipFile(source, "a") as archive:
        archive.writestr("xl/vbaProject.bin", b"")
    assert impute(source, tmp_path / "out.xlsx") == 1
    assert "has macros" in capsys.readouterr().err and not (tmp_path / "out.xlsx").exists()


def test_a_sheet_in_utf16_is_refused(tmp_path):
    source = saved(tmp_path / "in.xlsx", sheet=lambda xml: xml.decode().encode("utf-16"))
    with pytest.raises(jspn.FormatError, match="sheet1.xml is not UTF-8; save the workbook again"):
        jspn.read_table(source)


@pytest.mark.parametrize(("shown", "read"), [("0_%", 7), ('0"%"', 7), (r"0\%", 7), ("0;-0%", 7), ("0%", 700)])
def test_only_a_bare_percent_sign_scales(shown, read, tmp_path):
    model = jspn.learn_spn(pd.DataFrame({"beds": [1, 2] * 10, "rate": [f"{rate}.5%" for rate in range(20)]}))
    table = jspn.read_table(saved(tmp_path / "in.xlsx", [["beds", "rate"], [1, 7], [2, 7]], shown))
    assert jspn.encode(model.circuit, table)[0, 1] == read


def test_text_that_looks_like_an_escape_comes_back(tmp_path):
    labels = ["_x0041_", "_x005F_x0041_", "A"]
    source = saved(tmp_path / "in.xlsx", [["beds", "baths"], [1, None], [2, None], [3, "_x0041_"]])
    assert impute(source, tmp_path / "out.xlsx", pd.DataFrame({"beds": [1, 2, 3] * 20, "baths": labels * 20})) == 0
    assert jspn.read_table(tmp_path / "out.xlsx").to_frame()["baths"].tolist() == labels


def test_a_code_is_filled_as_the_number_that_shows_it(tmp_path):
    source = saved(tmp_path / "in.xlsx", [["beds", "code"], [1, 42], [1, None], [1, 42], [2, 7]], "0000")
    assert impute(source, tmp_path / "out.xlsx", jspn.read_table(source)) == 0
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["B3"]
    assert (cell.value, cell.number_format) == (42, "0000")


@pytest.mark.parametrize(
    ("changes", "fault"), [({}, "was not filled"), ({2: {0: 9}, 3: {1: 1}, 4: {1: 2}}, "would change")]
)
def test_a_patch_that_went_wrong_replaces_nothing(changes, fault, tmp_path, monkeypatch, capsys):
    patched = write_table.patched_workbook
    monkeypatch.setattr(write_table, "patched_workbook", lambda *arguments: patched(*arguments[:3], changes))
    (target := tmp_path / "out.xlsx").write_text("older")
    assert impute(saved(tmp_path / "in.xlsx"), target) == 1
    assert fault in capsys.readouterr().err and target.read_text() == "older"


def test_openpyxl_has_the_private_attributes_that_jspn_uses(tmp_path):
    advice = f"openpyxl {openpyxl.__version__} has changed its private attributes: adapt jspn/files/workbook.py"
    as_shared = re.compile(rb'<c r="A1".*?</c>')
    path = saved(tmp_path / "book.xlsx", sheet=lambda xml: as_shared.sub(b'<c r="A1" t="s"><v>0</v></c>', xml))
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True)
    (page,) = book.worksheets
    assert getattr(page, "_worksheet_path", None) == SHEET, advice
    assert hasattr(page, "_shared_strings"), advice
    page._shared_strings = ["replaced"]
    assert next(page.values)[0] == "replaced", advice
