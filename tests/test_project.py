"""The examples in the manual run, and the folders keep their order."""

import ast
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
LAYERS = [
    "moved",
    "__init__",
    "errors",
    "settings",
    "derivatives",
    "graph",
    "data",
    "tables",
    "leaves",
    "columns",
    "model",
    "engine",
    "formats",
    "queries",
    "theory",
    "algebra",
    "learning",
    "structure",
    "datasets",
    "plot",
    "sklearn",
    "cli",
    "__main__",
]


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
    assert names["strings"].any() and not (names["strings"][:, 1:] * names["strings"][:, :-1]).any()


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks and page != "README.md"])
def test_the_examples_of_the_manual_run(page):
    run_examples(page)


def test_each_folder_imports_only_from_those_above_it():
    for path in ROOT.glob("jspn/**/*.py"):
        own = path.relative_to(ROOT / "jspn").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            modules = [node.module] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for module in (module for module in modules if module.startswith("jspn.")):
                assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(own), f"{path} imports {module}"


def test_folders_show_only_what_they_are_for():
    def entries(folder):
        return {path.stem for path in (ROOT / "jspn" / folder).iterdir() if not path.name.startswith(("_", "."))}

    assert entries("learning/rules") == {"cccp", "eg", "pgd", "sma"}
    assert entries("structure") <= set(jspn.__all__)
