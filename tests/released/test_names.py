"""Each name that a release's pickles can hold leads to something that takes the stored fields.

A release's ``pickled_names.txt`` has a line for each class and function that can be reached from a model, a rule, a
result, a table, a node or an estimator: its module, its name and its fields. If a test here fails because you moved or
changed one, see jspn/formats/migrations/.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jspn
from jspn.formats.migrations.names import CALLED_BY_POSITION, MOVED

HERE = Path(__file__).parent
LINES = sorted({line for path in HERE.glob("*/pickled_names.txt") for line in path.read_text().splitlines()})
NAMES = {tuple(line.split()[:2]) for line in LINES}
PACKAGE = Path(jspn.__file__).parent


def test_each_release_has_its_list():
    assert {path.parent.name for path in HERE.glob("*/pickled_names.txt")} == {"3eb491b", "6ab4420", "8c3f52b"}


def is_plain_stand_in(found):
    """Whether it is a migration's class without a constructor, which takes whatever attributes were stored."""
    return found.__module__.startswith("jspn.formats.migrations") and getattr(found, "__bases__", None) == (object,)


@pytest.mark.parametrize("line", LINES, ids=lambda line: "-".join(line.split()[:2]))
def test_a_name_takes_the_fields_that_it_had(line):
    module, name, *fields = line.split()
    found = getattr(importlib.import_module(module), name)
    if name in CALLED_BY_POSITION.get(module, ()):
        migration_module, _, function = CALLED_BY_POSITION[module][name].partition(":")
        parameters = list(inspect.signature(getattr(importlib.import_module(migration_module), function)).parameters)
        assert parameters[1 : 1 + len(fields)] == fields
    elif found is jspn.Table:  # pickle restores it by its attributes, and only the command line reads these two
        assert {each.name for each in dataclasses.fields(found)} >= set(fields) - {"lines", "dialect"}
    elif fields and not is_plain_stand_in(found):
        parameters = list(inspect.signature(found).parameters.values())
        assert [each.name for each in parameters[: len(fields)]] == fields
        assert all(each.default is not each.empty for each in parameters[len(fields) :])


def test_no_other_name_is_kept():
    assert {(module, name) for module, names in MOVED.items() for name in names} <= NAMES


def test_a_migrated_name_is_not_used_again():
    """Python looks in the module first, so an old pickle would get today's class in place of the migration."""
    for module, names in MOVED.items():
        migrated = {name for name, place in names.items() if place.startswith("jspn.formats.migrations")}
        assert not migrated & vars(importlib.import_module(module)).keys()


def test_a_name_that_never_was_is_an_ordinary_error():
    with pytest.raises(ImportError):
        from jspn.data.variables import Constant  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jspn.learning.cccp")


def test_the_hook_loads_nothing_heavy_and_needs_no_earlier_import():
    program = f"""
import pickle, sys
import jspn.formats.migrations.hook
assert not {{"jax", "numpy"}} & sys.modules.keys()
for module, name in {sorted(NAMES, reverse=True)}:
    pickle.loads(f"c{{module}}\\n{{name}}\\n.".encode())
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)


def test_the_hook_passes_over_a_finder_without_find_spec_as_python_does(monkeypatch):
    class Finder:
        def find_module(self, name, path=None):
            return None

    monkeypatch.setattr(sys, "meta_path", [*sys.meta_path, Finder()])
    monkeypatch.delitem(sys.modules, "jspn.structure.report", raising=False)
    assert importlib.import_module("jspn.structure.report").Report is jspn.Report
