"""The command that learns a model from a table."""

import sys
from argparse import Namespace
from typing import Any

import jspn
from jspn.cli.files import check_output, located, opened_table, print_result, table_at, validation_rows
from jspn.errors import DataError

FINE_TUNING_SMOOTHING = 0.5


def learn(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.table, arguments.valid)
    if arguments.effort is not None and not arguments.auto:
        raise ValueError("--effort needs --auto")
    learner = _auto if arguments.auto else _learn_spn
    model, rows, scores = learner(arguments, dict(map(_declaration, arguments.variable)))
    jspn.save(arguments.output, *model)
    sizes = {"rows": len(rows), "variables": model.circuit.num_variables, "size": model.circuit.size}
    print_result(arguments, {"model": arguments.output} | sizes | scores)


def _learn_spn(arguments: Namespace, declared: dict[str, Any]) -> tuple[jspn.Model, jspn.Table, dict[str, float]]:
    with opened_table(arguments.table, arguments) as table:
        if sys.stderr.isatty():
            print(f"learning from {len(table):,} rows", file=sys.stderr)
        circuit, params = jspn.learn_spn(table, seed=arguments.seed, variables=declared)
        rows, scores = jspn.encode(circuit, table), {}
    if (valid := validation_rows(circuit, arguments)) is not None:
        result = jspn.fit(jspn.cccp(circuit, FINE_TUNING_SMOOTHING), params, rows, valid, patience=3)
        params, scores["valid_log_likelihood"] = result.params, float(result.history.valid[result.best_iteration])
    scores["train_log_likelihood"] = float(jspn.objective(circuit, params, rows))
    return jspn.Model(circuit, params), table, scores


def _auto(arguments: Namespace, declared: dict[str, Any]) -> tuple[jspn.Model, jspn.Table, dict[str, float]]:
    table, valid = table_at(arguments.table, arguments), arguments.valid and table_at(arguments.valid, arguments)
    effort = 1.0 if arguments.effort is None else arguments.effort
    try:
        model, report = jspn.auto(
            table, valid, effort=effort, seed=arguments.seed, variables=declared, return_report=True
        )
    except DataError as error:
        if error.split == "valid":
            raise located(error, arguments.valid, valid) from None
        raise located(error, arguments.table, table) from None
    print(report, file=sys.stderr)
    return model, table, {"valid_log_likelihood": report.valid}


def _declaration(text: str) -> tuple[str, Any]:
    column, equals, kind = text.rpartition("=")
    if not equals:
        raise ValueError(f"--variable takes COLUMN=KIND, not {text!r}")
    family = getattr(jspn, kind, None) if kind[:1].isupper() else None
    is_family = isinstance(family, type) and jspn.Family in family.__bases__
    return column, family if is_family else int(kind) if kind.isdecimal() else kind.lower()
