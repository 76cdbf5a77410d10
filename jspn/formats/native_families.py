"""Finds the class of a leaf family that a model file names. A file cannot name a module to import.

The file has the name of each family. For a class that is not jspn's own it also has the *origin*, which is the class's
module and qualified name. So a user's class is never taken for a built-in family of the same name, nor the reverse.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable

import jspn.leaves
from jspn.leaves.base import Family


def is_built_in(family: type[Family]) -> bool:
    return family.__module__.startswith("jspn.leaves.")


def origins_of(families: Iterable[type[Family]]) -> list[str | None]:
    return [None if is_built_in(family) else _origin(family) for family in families]


def family_named(name: str, origin: str | None, fits: Callable[[type[Family]], bool]) -> type[Family]:
    """The family that was saved with this name and origin.

    Files of format 1 to 3 need not have origins. A name without one means the built-in family, unless there is none
    or the saved arrays are not that family's, as ``fits`` tells.
    """
    namesakes = [family for family in _defined_families() if family.__name__ == name]
    built_in = next(filter(is_built_in, namesakes), None)
    of_users = {_origin(family): family for family in namesakes if not is_built_in(family)}  # the latest of each
    if origin is None and built_in is not None and (not of_users or fits(built_in)):
        return built_in
    if origin in of_users:
        return of_users[origin]
    if not of_users:
        saved_from = f", which was saved from {origin}," if origin else ""
        raise ValueError(
            f"the leaf family {name!r}{saved_from} is not defined; import or define its class before loading"
        )
    if len(of_users) > 1:
        raise ValueError(f"the leaf family {name!r} could be {' or '.join(of_users)}; define only one before loading")
    (moved,) = of_users.values()  # as from a notebook into a module
    return moved


def _origin(family: type[Family]) -> str:
    return f"{family.__module__}.{family.__qualname__}"


def _defined_families() -> list[type[Family]]:
    """All subclasses of `Family`. Those with the same base are in the order of their definition."""
    for module in pkgutil.iter_modules(jspn.leaves.__path__):  # the built-in ones may not be loaded yet
        importlib.import_module(f"jspn.leaves.{module.name}")
    families = [Family]
    for family in families:
        families += family.__subclasses__()
    return families[1:]
