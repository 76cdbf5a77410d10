"""The package's folders are floors, and each knows only those below it. docs/architecture.md says what they are for."""

import ast
import graphlib
import re
from functools import cache
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jspn"
NUMBERS = ["data", "leaves", "model", "planner", "engine", "runtime"]
FLOORS = [
    *["__init__", "errors", "settings", "progress", "arrays", "code_cache", "compiling", "derivatives"],
    *["graph", "storage", "variables"],
    *NUMBERS,
    *["tables", "door", "columns"],
    *["queries", "networks", "search", "formats", "theory", "algebra", "learning", "relations"],
    *["structure", "sequences"],
    *["files", "datasets", "plot", "sklearn", "cli", "__main__"],
]
# Pickle asks a circuit itself for its model file, and looks for the classes of a release as soon as jspn is imported.
UPWARD = {("jspn.model.circuit", "jspn.formats.pickles"), ("jspn.__init__", "jspn.formats.migrations.hook")}


def floor_of(module):
    return module.split(".")[1]


@cache
def trees():
    paths = PACKAGE.glob("**/*.py")
    return {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text()) for path in paths
    }


def nodes_in(floors):
    return [(own, node) for own, tree in trees().items() if floor_of(own) in floors for node in ast.walk(tree)]


def imported_by(node):
    """The modules of jspn that a statement imports, also where it takes one from its package."""
    if isinstance(node, ast.Import):
        modules = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "a relative import would escape these tests"
        inner = [f"{node.module}.{alias.name}" for alias in node.names]
        modules = [each if each in trees() or node.module == "jspn" else node.module for each in inner]
    else:
        return set()
    return {each for each in modules if each.startswith("jspn.") and each != "jspn.__version__"}


@cache
def imports():
    """For each module of jspn, those that it imports, inside functions too."""
    found = {own: set().union(*map(imported_by, ast.walk(tree))) for own, tree in trees().items()}
    return {own: {each for each in modules if (own, each) not in UPWARD} for own, modules in found.items()}


def files_that_mention(pattern, floors):
    paths = [path for floor in floors for path in (PACKAGE / floor).glob("**/*") if path.suffix in (".py", ".h", ".cc")]
    assert paths
    return [str(path.relative_to(PACKAGE)) for path in paths if re.search(pattern, path.read_text())]


def test_each_folder_imports_only_from_those_below_it():
    for own, modules in imports().items():
        if not own.startswith("jspn.formats.migrations."):  # a migration imports whatever it rebuilds
            for module in modules:
                assert FLOORS.index(floor_of(module)) <= FLOORS.index(floor_of(own)), f"{own} imports {module}"


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 250


def test_the_engine_knows_nothing_of_tables_and_columns():
    graph = imports()
    reached = [name for name in graph if floor_of(name) in NUMBERS]
    for name in reached:
        reached += graph.get(name, set()) - set(reached)
    assert "jspn.model.circuit" in reached
    assert not [name for name in reached if name.startswith(("jspn.tables", "jspn.columns"))]
    assert not [name for name in reached if floor_of(name) in ("relations", "door", "files")]


def test_the_floors_of_numbers_do_not_mention_bins():
    """A `Histogram` has bins of its own, so `leaves/` may."""
    words = r"(?i)(?<![a-z])(un)?bin(s|ned|ning)?(?![a-z])|(?-i:Bins?[A-Z])|is_adaptive"
    assert files_that_mention(words, [floor for floor in NUMBERS if floor != "leaves"]) == []
    assert files_that_mention(words, ["variables"])
    assert files_that_mention("(?i)adaptive", ["planner", "engine", "runtime"]) == []


def test_the_floors_of_numbers_see_a_column_only_through_its_codec():
    allowed = {"Variable", "MAX_DOMAIN", "column_name", "relations_of", "Codebook"}
    fields = {"bins", "form", "channels", "determinant", "difference", "orders"}
    members = {"offset", "codebook", "replaced_column", "in_words", "caption"}
    for own, node in nodes_in(NUMBERS):
        if "variables" in map(floor_of, imported_by(node)):
            assert {alias.name for alias in node.names} <= allowed, f"{own}, line {node.lineno}"
        if isinstance(node, ast.Attribute):
            assert node.attr not in fields, f"{own}, line {node.lineno}"
            assert getattr(node.value, "attr", None) != "codec" or node.attr in members, f"{own}, line {node.lineno}"


@pytest.mark.parametrize("floor", FLOORS[: FLOORS.index("door")])
def test_nothing_below_the_door_asks_whether_it_is_traced(floor):
    questions = {"Tracer", "has_tracers", "is_tracing", "is_eager", "is_concrete", "get_opaque_trace_state"}
    for own, node in nodes_in([floor]):
        assert getattr(node, "attr", getattr(node, "id", None)) not in questions, f"{own}, line {node.lineno}"


def test_below_the_door_only_the_checks_of_arguments_catch_an_error_of_tracing():
    """To catch such an error is to ask too. Users call the constructors of nodes directly, and may trace a setting."""
    errors = re.compile(r"Tracer\w+Error|ConcretizationTypeError")
    below = nodes_in(FLOORS[: FLOORS.index("door")])
    catching = {own for own, node in below if errors.fullmatch(getattr(node, "attr", getattr(node, "id", "")))}
    assert catching == {"jspn.settings", "jspn.leaves.base", "jspn.model.nodes"}


def test_only_the_command_line_imports_table_files():
    """`read_table` is exported by `jspn/__init__.pyi`, which imports it only when it is used."""
    users = {floor_of(own) for own, modules in imports().items() if "files" in map(floor_of, modules)}
    assert users == {"files", "cli"}


def test_queries_and_rules_know_nothing_of_back_ends():
    for own, modules in imports().items():
        assert own.startswith("jspn.engine") or not [each for each in modules if "engine.xla" in each], own
