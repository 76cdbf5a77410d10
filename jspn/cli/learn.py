"""The command that learns a model from a table."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

import jspn
from jspn.cli.files import check_output, print_result, relations_field
from jspn.cli.tables import located, note, opened_table, report_marks, rows_of, table_at, validation_rows
from jspn.columns.declarations import ADAPTIVE, Declarations, WithDefault
from jspn.columns.not_data import without_strays
from jspn.door.checks import outside_domains
from jspn.door.rows import as_numbers
from jspn.errors import DataError
from jspn.files.source import FileTable
from jspn.relations.choice import Relations
from jspn.relations.imputation import training_variables
from jspn.relations.likelihood import mean_log_likelihood
from jspn.tables.encoding import encode_table
from jspn.variables.differences import Differences

FINE_TUNING_SMOOTHING = 0.5


def learn(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.table, arguments.valid)
    if arguments.effort is not None and arguments.method != "auto":
        raise ValueError("--effort needs --auto")
    learner = {"auto": _auto, "id_spn": _id_spn}.get(arguments.method, _learn_spn)
    with opened_table(arguments.table, arguments) as table:
        table = _without_strays(table) if arguments.unknown == "missing" else table
        model, scores = learner(table, arguments)
        report_marks(table, encode_table(table, Differences.of(model.circuit.variables).columns, "missing"))
    jspn.save(arguments.output, *model)
    sizes = {"rows": len(table), "variables": model.circuit.num_variables, "size": model.circuit.size}
    relations = relations_field(arguments, model.circuit.relations)
    print_result(arguments, {"model": arguments.output} | sizes | scores | relations)


def _relations(arguments: Namespace) -> Relations:
    return [] if arguments.relations is False else arguments.relation or "auto"


def _settings(arguments: Namespace) -> dict[str, Any]:
    return {"seed": arguments.seed, "variables": _declarations(arguments), "relations": _relations(arguments)}


def _cells(model: jspn.Model, table: Any) -> np.ndarray:
    """The numbers of a table's own columns, whatever differences the model has."""
    with warnings.catch_warnings(action="ignore"):  # the learner has given them
        x = np.asarray(as_numbers(table, Differences.of(model.circuit.variables).columns, "missing"), float)
    return np.where(outside_domains(model.circuit.schema, x), np.nan, x)


def _without_strays(table: FileTable) -> FileTable:
    return replace(table, columns=tuple(map(without_strays, table.columns)))


def _learn_spn(table: jspn.Table, arguments: Namespace) -> tuple[jspn.Model, dict[str, float]]:
    if sys.stderr.isatty():
        note(f"learning from {len(table):,} rows")
    circuit, params = model = jspn.learn_spn(table, **_settings(arguments))
    cells, scores = _cells(model, table), {}
    if (valid := validation_rows(model, arguments)) is not None:
        rule = jspn.cccp(circuit, FINE_TUNING_SMOOTHING)
        result = jspn.fit(rule, params, training_variables(model, cells), valid, patience=3)
        params, scores["valid_log_likelihood"] = result.params, float(result.history.valid[result.best_iteration])
    scores["train_log_likelihood"] = mean_log_likelihood(jspn.Model(circuit, params), cells)
    return jspn.Model(circuit, params), scores


def _id_spn(table: jspn.Table, arguments: Namespace) -> tuple[jspn.Model, dict[str, float]]:
    with _validation(table, arguments) as valid:
        model = jspn.id_spn(table, valid, **_settings(arguments))
    parts = {"train": table} if valid is None else {"valid": valid, "train": table}
    return model, {
        f"{name}_log_likelihood": mean_log_likelihood(model, _cells(model, rows)) for name, rows in parts.items()
    }


def _auto(table: jspn.Table, arguments: Namespace) -> tuple[jspn.Model, dict[str, float]]:
    effort = 1.0 if arguments.effort is None else arguments.effort
    with _validation(table, arguments) as valid:
        model, report = jspn.auto(table, valid, effort=effort, return_report=True, **_settings(arguments))
    print(report, file=sys.stderr)
    return model, {"valid_log_likelihood": report.valid}


@contextmanager
def _validation(table: jspn.Table, arguments: Namespace) -> Iterator[Any]:
    """The rows of --valid, for a learner that reads them before there is a model. Its errors name their file."""
    valid: Any = None
    if arguments.valid is not None:
        valid = table_at(arguments.valid, arguments)
        if arguments.unknown == "missing":
            with warnings.catch_warnings(action="ignore"):  # the learner gives them again
                independent = jspn.learn_spn(table, min_rows=len(table) + 1, variables=_declarations(arguments))
            with opened_table(arguments.valid, arguments, independent.circuit.variables) as own:
                valid = jspn.decode(independent.circuit, rows_of(own, independent, arguments)[0])
    try:
        yield valid
    except DataError as error:
        if error.split == "valid" and isinstance(valid, FileTable):
            raise located(error, arguments.valid, valid) from None
        raise


def _declarations(arguments: Namespace) -> Declarations:
    return WithDefault(dict(map(_declaration, arguments.variable)), ADAPTIVE)


def _declaration(text: str) -> tuple[str, Any]:
    column, equals, kind = text.rpartition("=")
    if not equals:
        raise ValueError(f"--variable takes COLUMN=KIND, not {text!r}")
    family = getattr(jspn, kind, None) if kind[:1].isupper() else None
    is_family = isinstance(family, type) and jspn.Family in family.__bases__
    return column, family if is_family else int(kind) if kind.isdecimal() else kind.lower()
