"""Keeps the modules that once held public names importable, since pickles name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jspn.data.cells": "jspn.tables.cells",
    "jspn.data.read_table": "jspn.tables.read_table",
    "jspn.data.table": "jspn.tables.table",
    "jspn.engine.families": "jspn.engine.leaves.families",
    "jspn.learning.cccp": "jspn.learning.rules.cccp",
    "jspn.learning.eg": "jspn.learning.rules.eg",
    "jspn.learning.initialize": "jspn.model.initialize",
    "jspn.learning.pgd": "jspn.learning.rules.pgd",
    "jspn.learning.sma": "jspn.learning.rules.sma",
    "jspn.structure.grow": "jspn.algebra.grow",
    "jspn.structure.mixture": "jspn.algebra.mixture",
    "jspn.structure.prune": "jspn.algebra.prune",
    "jspn.structure.report": "jspn.structure.auto.report",
}


class MovedModules(MetaPathFinder, Loader):
    """Python asks it last, and so only for modules that it did not find."""

    def find_spec(self, fullname: str, path: object, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
