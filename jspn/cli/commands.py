"""The commands that work on models and tables."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jspn
from jspn.cli.files import check_output, opened_table, print_result, put_rows, validation_rows
from jspn.formats.export import ENDINGS, format_of
from jspn.queries.imputation import best_guess
from jspn.tables.cells import Dialect
from jspn.tables.matching import match_columns
from jspn.tables.write_table import Sheet, Verbatim


def train(arguments: Namespace) -> None:
    for output in (arguments.output, arguments.checkpoint):
        check_output(output, arguments.table, arguments.valid)
    settings = {
        name: value for name in ("smoothing", "learning_rate") if (value := getattr(arguments, name)) is not None
    }
    if (foreign := "learning_rate" if arguments.rule == "cccp" else "smoothing") in settings:
        raise ValueError(f"{arguments.rule} has no --{foreign.replace('_', '-')}")
    circuit, params = jspn.load(arguments.model)
    rule, valid = getattr(jspn, arguments.rule)(circuit, **settings), validation_rows(circuit, arguments)
    with opened_table(arguments.table, arguments) as table:
        rows = jspn.encode(circuit, table, arguments.unknown)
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


def score(arguments: Namespace) -> None:
    circuit, params = jspn.load(arguments.model)
    with opened_table(arguments.table, arguments) as table:
        values = np.asarray(jspn.log_prob(circuit, params, jspn.encode(circuit, table, arguments.unknown)), float)
    if (impossible := np.flatnonzero(values == -np.inf)).size:
        where = f"row {impossible[0]}" if table.lines is None else f"line {table.lines[impossible[0]]}"
        print(f"jspn: warning: {len(impossible):,} rows have probability zero, first {where}", file=sys.stderr)
    fields = {"mean_log_likelihood": float(values.mean()), "rows": len(values)}
    if arguments.per_row:
        print_result(
            arguments, fields | {"log_likelihoods": values.tolist()}, "\n".join(f"{value:.6f}" for value in values)
        )
    else:
        print_result(arguments, fields, f"{values.mean():.6f}")


def sample(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    circuit, params = jspn.load(arguments.model)
    rows = np.asarray(jspn.sample(circuit, params, jax.random.key(arguments.seed), arguments.num_samples), float)
    names = [variable.name or "" for variable in circuit.variables]
    columns = [_cells(variable, values) for variable, values in zip(circuit.variables, rows.T, strict=True)]
    put_rows(arguments, Sheet(names if all(names) else None, columns))


def impute(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    circuit, params = jspn.load(arguments.model)
    with opened_table(arguments.table, arguments) as table:
        rows = jspn.encode(circuit, table, arguments.unknown)
        if arguments.method == "sample":
            filled = jspn.sample(circuit, params, jax.random.key(arguments.seed), evidence=rows)
        else:
            filled = (jspn.mpe if arguments.method == "mpe" else best_guess)(circuit, params, rows)
    columns = [
        list(map(Verbatim, column.cells)) if table.dialect else column.cells.tolist() for column in table.columns
    ]
    for variable, values, at in zip(
        circuit.variables, np.asarray(filled, float).T, match_columns(table, circuit.variables), strict=True
    ):
        gaps = np.flatnonzero(np.isnan(table.columns[at].values))
        for row, cell in zip(gaps, _cells(variable, values[gaps]), strict=True):
            columns[at][row] = cell
    put_rows(arguments, Sheet(table.names, columns, table.dialect or Dialect()))


def _cells(variable: jspn.Variable, values: np.ndarray) -> list[Any]:
    if variable.kind == "real":  # with the digits that float32 has
        digits = 6 - int(np.floor(np.log10(variable.scale or 1)))
        return [round(value, digits) if variable.offset else float(f"{value:.7g}") for value in values.tolist()]
    return [int(value) if variable.labels is None else variable.labels[int(value)] for value in values.tolist()]


def info(arguments: Namespace) -> None:
    circuit, params = jspn.load(arguments.model)
    fields: dict[str, Any] = {
        "nodes": circuit.num_nodes,
        "edges": circuit.num_edges,
        "parameters": circuit.num_parameters,
        "size": circuit.size,
        "depth": circuit.depth,
        "log_partition": float(jspn.log_partition(circuit, params)),
    }
    described = [{"name": v.name, "kind": v.kind, "size": v.size, "labels": v.labels} for v in circuit.variables]
    lines = [str(circuit.num_variables)]
    for index, variable in enumerate(circuit.variables):
        lines.append(f"  {variable.name or index}: {variable.kind} ({variable.values_in_words})")
    shown = lines if len(lines) <= 51 else [*lines[:51], "  … (--json lists all)"]
    print_result(arguments, fields | {"variables": described if arguments.json else "\n".join(shown)})


def convert(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    format = arguments.to or format_of(arguments.output)
    if format is None and Path(arguments.output).suffix.lower() in (".psdd", ".jpc", ".ac", ".csv", ".tsv", ".xlsx"):
        raise ValueError(
            f"jspn does not write circuits as {arguments.output}; use .jspn, {', '.join(ENDINGS)}, or --to"
        )
    model = jspn.load(arguments.model)
    if (format := format or "jspn") == "jspn":
        jspn.save(arguments.output, *model)
    else:
        jspn.export(arguments.output, *model, format=format)
    print_result(arguments, {"output": arguments.output, "format": format})
