"""Table files are on the top floor, and tables in memory need nothing of the floors above them."""

from tests.test_project import LAYERS, imports


def folder_of(module):
    return module.split(".")[1]


def test_only_the_command_line_imports_table_files():
    """`read_table` is exported by `jspn/__init__.pyi`, which imports it only when it is used."""
    users = {folder_of(own) for own, modules in imports().items() if "files" in map(folder_of, modules)}
    assert users == {"files", "cli"}


def test_tables_and_columns_import_nothing_above_them():
    for own, modules in imports().items():
        if folder_of(own) in ("tables", "columns"):
            assert set(map(folder_of, modules)) <= set(LAYERS[: LAYERS.index(folder_of(own)) + 1]), own
