"""The commands that work on models and tables."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jspn
from jspn.cli.files import check_output, print_result, relations_field
from jspn.cli.models import model_of
from jspn.cli.tables import opened_table, rows_of, validation_rows
from jspn.formats.export import ENDINGS, format_of
from jspn.relations.imputation import training_variables


def train(arguments: Namespace) -> None:
    for output in (arguments.output, arguments.checkpoint):
        check_output(output, arguments.table, arguments.valid)
    settings = {
        name: value for name in ("smoothing", "learning_rate") if (value := getattr(arguments, name)) is not None
    }
    if (foreign := "learning_rate" if arguments.rule == "cccp" else "smoothing") in settings:
        raise ValueError(f"{arguments.rule} has no --{foreign.replace('_', '-')}")
    circuit, params = model = model_of(arguments)
    rule, valid = getattr(jspn, arguments.rule)(circuit, **settings), validation_rows(model, arguments)
    with opened_table(arguments.table, arguments, circuit.variables) as table:
        rows = training_variables(model, rows_of(table, model, arguments)[0])
        result = jspn.fit(rule, params, rows, valid, arguments.max_iter, arguments.tol, checkpoint=arguments.checkpoint)
    jspn.save(arguments.output, circuit, result.params)
    scores = {
        f"{split}_log_likelihood": float(values[result.best_iteration])
        for split, values in zip(("train", "valid"), result.history, strict=False)
        if len(values)
    }
    print_result(
        arguments, {"model": arguments.output, "iterations": result.iterations, "reason": result.reason, **scores}
    )
    if result.reason == "interrupted":
        raise KeyboardInterrupt


def info(arguments: Namespace) -> None:
    circuit, params = model_of(arguments)
    fields: dict[str, Any] = {
        "nodes": circuit.num_nodes,
        "edges": circuit.num_edges,
        "parameters": circuit.num_parameters,
        "size": circuit.size,
        "depth": circuit.depth,
        "log_partition": float(jspn.log_partition(circuit, params)),
    }
    described = [
        {"name": each.name, "kind": each.kind, "size": each.size, "labels": each.labels, "holds": each.values_in_words}
        | {"bins": each.bins and each.bins.size}
        for each in circuit.variables
    ]
    lines = [str(circuit.num_variables)]
    for index, variable in enumerate(circuit.variables):
        bins = "" if variable.bins is None else f", adaptive in {variable.bins.size} bins"
        lines.append(f"  {variable.name or index}: {variable.kind} ({variable.values_in_words}){bins}")
    shown = lines if len(lines) <= 51 else [*lines[:51], "  … (--json lists all)"]
    fields["variables"] = described if arguments.json else "\n".join(shown)
    print_result(arguments, fields | relations_field(arguments, circuit.relations))


def convert(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    format = arguments.to or format_of(arguments.output)
    if format is None and Path(arguments.output).suffix.lower() in (".psdd", ".jpc", ".ac", ".csv", ".tsv", ".xlsx"):
        raise ValueError(
            f"jspn does not write circuits as {arguments.output}; use .jspn, {', '.join(ENDINGS)}, or --to"
        )
    model = model_of(arguments)
    if (format := format or "jspn") == "jspn":
        jspn.save(arguments.output, *model)
    else:
        jspn.export(arguments.output, *model, format=format)
    print_result(arguments, {"output": arguments.output, "format": format})
