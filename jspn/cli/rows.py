"""The commands that give rows: drawn ones, and a table's own with their missing cells filled."""

from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

import jspn
from jspn.cli.files import check_output, print_result
from jspn.cli.given import Given, blaming
from jspn.cli.models import model_of
from jspn.cli.tables import by_column, note, opened_table, place_of, put_rows, rows_of
from jspn.files.sheet import Sheet
from jspn.files.source import FileTable
from jspn.files.write_table import Filled
from jspn.relations.conditions import possible_rows_given
from jspn.relations.imputation import imputed
from jspn.tables.encoding import Encoded
from jspn.tables.filling import fills_for, with_unit
from jspn.tables.values import as_cells
from jspn.variables.differences import Differences


def sample(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    model = model_of(arguments)
    variables = Differences.of(model.circuit.variables).columns
    given = Given.of(arguments.given, variables)
    with blaming(arguments.given):
        rows = possible_rows_given(
            model, given.evidence, given.event, jax.random.key(arguments.seed), arguments.num_samples
        )
    names = [variable.name or "" for variable in variables]
    columns = [
        [with_unit(cell, variable) for cell in as_cells(variable, values)]
        for variable, values in zip(variables, rows.T, strict=True)
    ]
    put_rows(arguments.output, Sheet(names if all(names) else None, columns), arguments.json)
    if arguments.json and arguments.output:
        print_result(arguments, {"output": arguments.output, "rows": len(rows)})


def impute(arguments: Namespace) -> None:
    outputs = _outputs(arguments)
    model = model_of(arguments)
    with opened_table(arguments.table, arguments, model.circuit.variables) as table:
        rows, columns = rows_of(table, model, arguments)
        is_possible = _possible_rows(model, table, rows)
        rows = np.where(is_possible[:, None], rows, np.nan)
        all_guesses = [imputed(model, rows, arguments.method, _key(arguments, draw)) for draw in range(len(outputs))]
    variables = dict(zip(columns, Differences.of(model.circuit.variables).columns, strict=True))
    for output, guesses in zip(outputs, all_guesses, strict=True):
        fills = {
            at: {
                row: cell
                for row, cell in fills_for(columns[at], variable, numbers).items()
                if is_possible[row] and table.can_change(at, row)
            }
            for (at, variable), numbers in zip(variables.items(), guesses.T, strict=True)
        }
        counts = {at: len(fills[at]) for at in sorted(fills)}
        put_rows(output, Filled(arguments.table, table, fills, variables), arguments.json)
    if arguments.json and arguments.output:
        named_counts = {table.name_of(at) or str(at): count for at, count in counts.items()}
        written = {"outputs": outputs} if arguments.draws else {"output": arguments.output}
        print_result(arguments, {**written, "rows": len(table), "filled": named_counts})
    _report(table, columns, counts)


def _possible_rows(model: jspn.Model, table: FileTable, rows: np.ndarray) -> np.ndarray:
    """Whether each row has a probability above zero. Nothing follows from one that has not, so it is not filled."""
    differences = Differences.of(model.circuit.variables)
    is_possible = np.asarray(jspn.log_prob(*model, differences.variables_of(differences.completed(rows))) > -np.inf)
    if len(impossible := np.flatnonzero(~is_possible)):
        first = place_of(table, impossible[0])
        note(f"warning: {len(impossible):,} rows have probability zero, and are not filled, first {first}")
    return is_possible


def _outputs(arguments: Namespace) -> list[str | None]:
    check_output(arguments.output, arguments.model)
    if arguments.draws is None:
        return [arguments.output]
    if arguments.method != "sample" or arguments.output is None or not arguments.draws:
        raise ValueError("--draws needs a number from 1, --method sample, and -o to name the tables after")
    path = Path(arguments.output)
    ending = "".join(path.suffixes[-2 if path.suffix == ".gz" else -1 :])
    outputs: list[str | None] = []
    for number in range(1, arguments.draws + 1):
        outputs.append(f"{arguments.output.removesuffix(ending)}-{number}{ending}")
        check_output(outputs[-1], arguments.model, arguments.table)
    return outputs


def _key(arguments: Namespace, draw: int) -> jax.Array:
    key = jax.random.key(arguments.seed)
    return jax.random.fold_in(key, draw) if draw else key


def _report(table: FileTable, columns: dict[int, Encoded], counts: dict[int, int]) -> None:
    note(f"filled {by_column(table, counts, None)}" if any(counts.values()) else "filled no cell")
    missing = {
        at: int(np.isnan(each.values).sum()) for at, each in enumerate(table.columns) if each.form.meaning != "nested"
    }
    left = missing | {at: int(each.is_missing.sum()) - counts[at] for at, each in columns.items()}
    if any(left.values()):
        note(f"cells that stay missing, as formulas or as unknown to the model: {by_column(table, left)}")
