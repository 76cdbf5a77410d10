"""A table that leads the names in a release's pickles to today's classes and functions.

``tests/released/COMMIT/pickled_names.txt`` lists all such names with their fields, and a test holds this file to it.
"""

HERE = "jspn.formats.migrations"

# For each module of a release, the names that it no longer has. Each leads to "module:name", or to a module that has
# the same name. That is today's object if it takes the same fields, and otherwise a migration.
MOVED: dict[str, dict[str, str]] = {
    "jspn.columns.blur": {"Blur": "jspn.columns.kernel_smoothing:KernelSmoother"},
    "jspn.data.bins": {"Bins": "jspn.variables.bins"},
    "jspn.data.cells": {"Column": "jspn.tables.cells", "Dialect": "jspn.files.source"},
    "jspn.data.forms": {"Form": "jspn.variables.forms", "Unit": "jspn.variables.forms"},
    "jspn.data.relations": {"Balance": "jspn.variables.relations", "Rounding": "jspn.variables.relations"},
    "jspn.data.table": {"Table": "jspn.tables.table"},
    "jspn.data.variables": {"Difference": "jspn.variables.difference", "Variable": "jspn.variables.variable"},
    "jspn.engine.families": {"LeafStatistics": "jspn.engine.statistics"},
    "jspn.engine.kernels": {"Statistics": "jspn.engine.statistics"},
    "jspn.engine.leaves.families": {"LeafStatistics": "jspn.engine.statistics"},
    "jspn.learning.rule": {"Step": f"{HERE}.rules"},
    "jspn.model.addressing": {"Frozen": "jspn.learning.frozen"},
    "jspn.model.naming": {"Naming": "jspn.model.sharing.naming"},
    "jspn.model.sharing.addressing": {"Frozen": "jspn.learning.frozen"},
    "jspn.queries.events": {"Interval": "jspn.queries.intervals"},
    "jspn.sequences.channels": {"TableChannel": f"{HERE}.sequences"},
    "jspn.sequences.filter": {"Filter": f"{HERE}.sequences", "FilterState": f"{HERE}.sequences"},
    "jspn.sequences.guide": {
        "Classes": f"{HERE}.sequences",
        "Future": f"{HERE}.sequences",
        "Guide": f"{HERE}.sequences",
        "GuideState": f"{HERE}.sequences",
    },
    "jspn.sequences.logits_processor": {"LogitsProcessor": f"{HERE}.sequences", "_Call": f"{HERE}.sequences:Call"},
    "jspn.structure.report": {"Report": "jspn.structure.auto.report", "Trial": "jspn.structure.auto.report"},
    "jspn.tables.cells": {"Dialect": "jspn.files.source"},
    "jspn.tables.files.workbook": {"Padded": "jspn.files.workbook", "Page": "jspn.files.workbook"},
    "jspn.tables.storage.workbook": {"Page": f"{HERE}.tables"},
    "jspn.tables.table": {"Source": "jspn.files.source"},
}

# A public class cannot take a new name. Today it takes only keywords, so a call by position is an old pickle's, and
# goes to this function in place of the constructor.
CALLED_BY_POSITION: dict[str, dict[str, str]] = {
    "jspn.model.circuit": {"Circuit": f"{HERE}.circuits:initialize"},
}
