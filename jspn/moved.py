"""Keeps the modules that once held public names importable, since pickles name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jspn.algebra.automaton": "jspn.sequences.automaton",
    "jspn.columns.blur": "jspn.columns.kernel_smoothing",
    "jspn.data.bins": "jspn.variables.bins",
    "jspn.data.forms": "jspn.variables.forms",
    "jspn.data.relations": "jspn.variables.relations",
    "jspn.data.differences": "jspn.variables.differences",
    "jspn.data.variables": "jspn.variables.variable",
    "jspn.data.cells": "jspn.tables.cells",
    "jspn.data.read_table": "jspn.files.read_table",
    "jspn.data.table": "jspn.tables.table",
    "jspn.engine.families": "jspn.engine.statistics",
    "jspn.engine.kernels": "jspn.engine.statistics",
    "jspn.engine.leaves": "jspn.engine",
    "jspn.engine.leaves.families": "jspn.engine.statistics",
    "jspn.engine.normalize": "jspn.queries.normalization",
    "jspn.engine.sizes": "jspn.planner.sizes",
    "jspn.learning.cccp": "jspn.learning.rules.cccp",
    "jspn.learning.eg": "jspn.learning.rules.eg",
    "jspn.learning.initialize": "jspn.model.initialize",
    "jspn.learning.pgd": "jspn.learning.rules.pgd",
    "jspn.learning.sma": "jspn.learning.rules.sma",
    "jspn.model.access": "jspn.queries.parameters",
    "jspn.model.addressing": "jspn.model.sharing.addressing",
    "jspn.model.naming": "jspn.model.sharing.naming",
    "jspn.model.untying": "jspn.model.sharing.untying",
    "jspn.structure.grow": "jspn.algebra.grow",
    "jspn.structure.hmm": "jspn.sequences.hmm",
    "jspn.structure.mixture": "jspn.algebra.mixture",
    "jspn.structure.prune": "jspn.algebra.prune",
    "jspn.structure.report": "jspn.structure.auto.report",
    "jspn.tables.read_table": "jspn.files.read_table",
    "jspn.tables.write_table": "jspn.files.write_table",
}


class MovedModules(MetaPathFinder, Loader):
    """Python asks it last, and so only for modules that it did not find."""

    def find_spec(self, fullname: str, path: object, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
