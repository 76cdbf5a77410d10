"""The command line names its own flags in advice, and leaves the user's text in a message alone."""

import pandas as pd
import pytest

import jspn
from jspn.cli.main import main

NUMBERS = "a,b\n" + "".join(f"{row / 7},{row % 2}\n" for row in range(30))


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("a;b\n1,234;1\n", "give the mark with --decimal"),
        ("0,1,2\n1,1,1\n", "say which with --header or --no-header"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "does it need --delimiter?"),
        ("a\n\xe9\n", "utf-16, with --encoding"),
        (NUMBERS + "-,1\n", "name it in --missing, or else declare it with --variable COLUMN=KIND"),
        ("a,b\n" + "".join(f"note {row},{row % 2}\n" for row in range(30)), "its kind with --variable COLUMN=KIND."),
    ],
    ids=range(6),
)
def test_errors_and_warnings_name_flags(text, ending, tmp_path, capsys):
    (tmp_path / "rows.csv").write_text(text, "latin-1")
    main(["learn", str(tmp_path / "rows.csv"), "-o", str(tmp_path / "model.jspn")])
    told = capsys.readouterr().err
    assert f"{ending}\n" in told and "option" not in told


@pytest.mark.parametrize("label", ["the header option", "{sheet}", "out of over"])
def test_a_label_that_reads_like_advice_is_quoted_as_it_is(label, tmp_path, capsys):
    jspn.save(tmp_path / "model.jspn", *jspn.learn_spn(pd.DataFrame({"plan": ["a", "b"], "paid": [0, 1]})))
    (tmp_path / "rows.csv").write_text(f"plan,paid\n{label},1\n")
    assert main(["score", str(tmp_path / "model.jspn"), str(tmp_path / "rows.csv")]) == 1
    told = capsys.readouterr().err
    assert f"the label {label!r} was not seen" in told and told.endswith("use --unknown missing\n")
