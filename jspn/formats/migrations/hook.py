"""An import hook that puts `MOVED` into effect, so that a plain `pickle.load` finds what a release's pickle names."""

import functools
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jspn.formats.migrations.names import CALLED_BY_POSITION, MOVED

# The modules of the two tables, and the packages that lead to them.
HOOKED = {name.rsplit(".", depth)[0] for name in [*MOVED, *CALLED_BY_POSITION] for depth in range(name.count("."))}


class ReleasedModules(MetaPathFinder):
    """Finds the modules that old pickles name. One that is gone is made anew, with nothing in it but its old names."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in HOOKED:
            return None
        others = (each for each in sys.meta_path if not isinstance(each, ReleasedModules))
        finders = (each for each in others if hasattr(each, "find_spec"))  # an old copy of six installs one without it
        spec = next(filter(None, (finder.find_spec(fullname, path, target) for finder in finders)), None)
        if spec is None:
            return ModuleSpec(fullname, _WithOldNames(None), is_package=True)
        if fullname in MOVED or fullname in CALLED_BY_POSITION:
            spec.loader = _WithOldNames(spec.loader)
        return spec


class _WithOldNames(Loader):
    """Runs a module with its own loader, if it has one, and then gives it the names that it has lost."""

    def __init__(self, own: Loader | None) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)  # such as `get_source`, for tracebacks

    def exec_module(self, module: ModuleType) -> None:
        if self._own is not None:
            self._own.exec_module(module)
        if module.__name__ in MOVED:
            vars(module)["__getattr__"] = functools.partial(_moved, module.__name__)
        for name, migration in CALLED_BY_POSITION.get(module.__name__, {}).items():
            cls = getattr(module, name)
            cls.__init__ = _migrating(cls.__init__, migration)


def _moved(module: str, name: str) -> Any:
    if name not in MOVED[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    place = MOVED[module][name]
    return pkgutil.resolve_name(place if ":" in place else f"{place}:{name}")


def _migrating(constructor: Callable[..., None], migration: str) -> Callable[..., None]:
    """The constructor of a class that takes only keywords, with calls by position passed on to a migration."""

    @functools.wraps(constructor)
    def initialize(self: object, *stored: Any, **fields: Any) -> None:
        if stored:
            pkgutil.resolve_name(migration)(self, *stored, **fields)
        else:
            constructor(self, **fields)

    return initialize
