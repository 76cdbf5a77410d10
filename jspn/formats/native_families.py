"""Finds the class of a leaf family that a model file names. A file cannot name a module to import.

The file has the name of each family. For a class that is not jspn's own it also has the *origin*, which is the class's
module and qualified name. So a user's class is never taken for a built-in family of the same name, nor the reverse.
"""

import functools
import importlib
import pkgutil
from collections.abc import Iterable

import jspn.leaves
from jspn.leaves.base import Family


def is_built_in(family: type[Family]) -> bool:
    return family.__module__.startswith("jspn.leaves.")


def origins_of(families: Iterable[type[Family]]) -> list[str | None]:
    return [None if is_built_in(family) else _origin(family) for family in families]


def family_named(name: str, origin: str | None) -> type[Family]:
    """The family that was saved with this name and origin. A built-in one has no origin."""
    if origin is None and name in built_in_families():
        return built_in_families()[name]
    of_users = users_families(name)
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


@functools.cache
def built_in_families() -> dict[str, type[Family]]:
    for module in pkgutil.iter_modules(jspn.leaves.__path__):  # they may not be loaded yet
        importlib.import_module(f"jspn.leaves.{module.name}")
    return {family.__name__: family for family in _defined_families() if is_built_in(family)}


def users_families(name: str) -> dict[str, type[Family]]:
    """The users' classes of this name, by their origins. Of several with one origin, it is the latest."""
    namesakes = (family for family in _defined_families() if family.__name__ == name)
    return {_origin(family): family for family in namesakes if not is_built_in(family)}


def _origin(family: type[Family]) -> str:
    return f"{family.__module__}.{family.__qualname__}"


def _defined_families() -> list[type[Family]]:
    """All subclasses of `Family`. Those with the same base are in the order of their definition."""
    families = [Family]
    for family in families:
        families += family.__subclasses__()
    return families[1:]
