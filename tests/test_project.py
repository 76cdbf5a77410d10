"""The examples in the manual run, and the folders keep their order."""

import ast
import graphlib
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
    "progress",
    "code_cache",
    "tracing",
    "derivatives",
    "graph",
    "storage",
    "variables",
    "data",
    "leaves",
    "model",
    "planner",
    "engine",
    "runtime",
    "tables",
    "columns",
    "door",
    "queries",
    "networks",
    "search",
    "formats",
    "theory",
    "algebra",
    "learning",
    "relations",
    "structure",
    "sequences",
    "files",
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
    assert (names["completions"][:, :32] == names["test"][:1, :32]).all()
    assert abs(names["posteriors"][0, 1] - 2 / 3) < 1e-5  # 0.2 · 0.8 against 0.8 · 0.1


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks and page != "README.md"])
def test_the_examples_of_the_manual_run(page):
    run_examples(page)


def imports():
    """For each module of jspn, those that it imports."""

    def of_file(path):
        for node in ast.walk(ast.parse(path.read_text())):
            yield from [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("jspn/**/*.py")}
    return {name: {each for each in of_file(path) if each.startswith("jspn.")} for name, path in paths.items()}


def test_each_folder_imports_only_from_those_above_it():
    for own, modules in imports().items():
        for module in modules:
            assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(own.split(".")[1]), f"{own} imports {module}"


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 250


def test_the_engine_knows_nothing_of_tables_and_columns():
    graph = imports()
    reached = [name for name in graph if name.startswith(("jspn.planner", "jspn.engine"))]
    for name in reached:
        reached += graph.get(name, set()) - set(reached)
    assert "jspn.model.circuit" in reached
    assert not [name for name in reached if name.startswith(("jspn.tables", "jspn.columns"))]


def test_queries_and_rules_know_nothing_of_back_ends():
    for own, modules in imports().items():
        assert own.startswith("jspn.engine") or not [each for each in modules if "engine.xla" in each], own


def test_folders_show_only_what_they_are_for():
    def entries(folder):
        return {path.stem for path in (ROOT / "jspn" / folder).iterdir() if not path.name.startswith(("_", "."))}

    assert entries("learning/rules") == {"cccp", "eg", "pgd", "sma"}
    assert entries("structure") <= set(jspn.__all__)
