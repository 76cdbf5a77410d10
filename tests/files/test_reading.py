"""`read_table` reads files as people save them, and refuses those that are ambiguous or broken."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jspn
from tests.oracles import assert_close
from tests.tables.people import CLEAN, CODES, FRAME

SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def binary(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.upper(),
    "blank rows": "\n" + CLEAN.replace("no\n", "no\n\n,,,\n"),
    "title": "Survey, spring 2020\n\n" + CLEAN,
    "padded title": "Survey;;;\n;;;\n" + SEMICOLONS,
    "no header": CLEAN.partition("\n")[2],
    "marks": CLEAN.replace(",,y", ",NA,y").replace(",,0", ",?,0").replace("\n,", "\nn/a,"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "other columns and order": FRAME.assign(note="x").iloc[:, ::-1].to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "excel": binary(lambda stream: FRAME.to_excel(stream, index=False, startrow=2, startcol=1)),
    "parquet": binary(FRAME.to_parquet),
}


def read(folder, content, **options):
    (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return jspn.read_table(folder / "table", **options)


@pytest.fixture(scope="module")
def model():
    return jspn.learn_spn(FRAME)


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name, model, tmp_path):
    assert_close(jspn.encode(model.circuit, read(tmp_path, VARIANTS[name])), CODES)


def test_files_of_numbers_alone(tmp_path):
    for content in (
        binary(lambda stream: np.save(stream, np.array([[0, 1.5], [np.nan, 2]]))),
        "0,1.5\n?,2\n",
        "0  1.5\nNA 2\n",
        "0;1,5\n;2\n",
    ):
        assert_close(np.asarray(read(tmp_path, content)), [[0, 1.5], [np.nan, 2]])


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("a;b\n1,234;1\n", "line 2.*decimal option", {"decimal": ","}, [[1.234, 1]]),
        ("a\nПривет\n".encode("cp1251"), "line 2.*encoding option", {"encoding": "cp1251"}, [[0]]),
        ("0,1,2\n1,1,1\n", "line 1.*header option", {"header": True}, [[1, 1, 1]]),
        ("land,2019,2020\nx,5,6\n", "line 1.*header option", {"header": True}, [[0, 5, 6]]),
        ("a\n1,5\n2,25\n", "delimiter or header", {"delimiter": ";"}, [[1.5], [2.25]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, option, expected, tmp_path):
    with pytest.raises(jspn.FormatError, match=message):
        read(tmp_path, content)
    assert_close(np.asarray(read(tmp_path, content, **option)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a\né\n".encode() + b"\xff\n", "line 3: the text is not UTF-8"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4: 2 cells"),
        ('a,b\n1,"x\n2,y\n', "line 2"),
        (VARIANTS["gzip"][:-9], "truncated"),
        (VARIANTS["excel"][:-99], "Excel"),
        (VARIANTS["parquet"][:-9], "Parquet"),
        (binary(lambda stream: np.save(stream, np.zeros((9, 9))))[:-9], "truncated"),
        (binary(lambda stream: np.save(stream, np.array([[{}]]))), "NumPy"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused(content, message, tmp_path):
    with pytest.raises(jspn.FormatError, match=message):
        read(tmp_path, content)


def test_line_breaks_and_stray_quotes(tmp_path):
    long = "x" * 200_000
    table = read(tmp_path, f'part,sold\n"two\nlines",1\n5" disk,0\n"{long}",1\n')
    assert (table.to_frame().part.tolist(), table.lines.tolist()) == (["two\nlines", '5" disk', long], [2, 4, 5])
    with pytest.raises(jspn.FormatError, match="line 2: a quotation mark is never closed"):
        read(tmp_path, 'a,b\n1,"x\n2,"y"\n3,z\n')


@pytest.mark.parametrize("index", [True, False])
def test_a_saved_frame_without_names_has_a_header(index, tmp_path):
    frame = pd.DataFrame(np.arange(6).reshape(2, 3) + 0.5)
    assert_close(jspn.encode(jspn.learn_spn(frame).circuit, read(tmp_path, frame.to_csv(index=index))), frame)


def test_a_sheet_must_be_named_only_if_several_have_tables(tmp_path):
    def write(stream, other):
        with pd.ExcelWriter(stream) as book:
            other.to_excel(book, sheet_name="other", index=False)
            FRAME.to_excel(book, sheet_name="data", index=False)

    with pytest.warns(UserWarning, match="only the sheet 'data'"):
        assert read(tmp_path, binary(lambda stream: write(stream, FRAME[["city"]]))).shape == FRAME.shape
    with pytest.raises(jspn.FormatError, match="'other', 'data'.*sheet option"):
        read(tmp_path, binary(lambda stream: write(stream, FRAME)))
