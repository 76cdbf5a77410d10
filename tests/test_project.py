"""The examples in the manual run, and the folders hold what they are for."""

import re
from pathlib import Path

import jax
import pytest

import jspn

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def run_examples(page):
    names = {"__name__": __name__.partition(".")[0]}
    for block in EXAMPLES[page]:
        with jax.numpy_rank_promotion("allow" if "numpyro" in block else "raise"):  # its transforms broadcast
            exec(block, names)
    return names


def test_the_examples_of_the_readme():
    names = run_examples("README.md")
    assert names["result"].history.valid.max() > -20
    assert names["filled"]["target"].tolist() == ["setosa", "virginica"]
    assert (names["completions"][:, :32] == names["test"][:1, :32]).all()
    assert abs(names["posteriors"][0, 1] - 2 / 3) < 1e-5  # 0.2 · 0.8 against 0.8 · 0.1


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks and page != "README.md"])
def test_the_examples_of_the_manual_run(page):
    run_examples(page)


def test_folders_show_only_what_they_are_for():
    def entries(folder):
        return {path.stem for path in (ROOT / "jspn" / folder).iterdir() if not path.name.startswith(("_", "."))}

    assert entries("learning/rules") == {"cccp", "eg", "pgd", "sma"}
    assert entries("structure") <= set(jspn.__all__)
