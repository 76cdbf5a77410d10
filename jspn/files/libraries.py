"""The optional libraries that read and write binary formats, and their failures."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from jspn.errors import FormatError
from jspn.graph.size import require_memory
from jspn.storage.contents import PathLike


def optional(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f'this needs {module}: install jspn with its extra, as in pip install ".[tables]"') from None


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except (FormatError, MemoryError):
        raise
    except Exception as error:  # each library has its own many ways to fail on a damaged file
        raise FormatError(f"{path} cannot be read as {kind}: {str(error)[:200] or type(error).__name__}") from None


def check_cells(path: PathLike, cells: int, cell_bytes: int) -> None:
    require_memory(f"{path}, which declares {cells:,} cells,", cell_bytes * cells)
