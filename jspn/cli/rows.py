"""The commands that give rows: drawn ones, and a table's own with their gaps filled."""

from argparse import Namespace

import jax
import numpy as np

import jspn
from jspn.cli.files import check_output
from jspn.cli.tables import by_column, note, opened_table, put_rows, rows_of
from jspn.queries.imputation import best_guess
from jspn.tables.filling import fills_for, with_unit
from jspn.tables.storage.sheet import Sheet
from jspn.tables.values import as_cells
from jspn.tables.write_table import Filled


def sample(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    circuit, params = jspn.load(arguments.model)
    rows = np.asarray(jspn.sample(circuit, params, jax.random.key(arguments.seed), arguments.num_samples), float)
    names = [variable.name or "" for variable in circuit.variables]
    columns = [
        [with_unit(cell, variable) for cell in as_cells(variable, values)]
        for variable, values in zip(circuit.variables, rows.T, strict=True)
    ]
    put_rows(arguments, Sheet(names if all(names) else None, columns), rows=len(rows))


def impute(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model)
    model = jspn.load(arguments.model)
    with opened_table(arguments.table, arguments, model.circuit.variables) as table:
        rows, columns = rows_of(table, model, arguments)
        guesses = np.asarray(_guesses(model, rows, arguments), float)
    variables = dict(zip(columns, model.circuit.variables, strict=True))
    fills = {
        at: {row: cell for row, cell in fills_for(columns[at], variable, numbers).items() if table.can_change(at, row)}
        for (at, variable), numbers in zip(variables.items(), guesses.T, strict=True)
    }
    counts = {at: len(fills[at]) for at in sorted(fills)}
    named_counts = {table.name_of(at) or str(at): count for at, count in counts.items()}
    put_rows(arguments, Filled(arguments.table, table, fills, variables), rows=len(table), filled=named_counts)

    note(f"filled {by_column(table, counts, None)}" if any(counts.values()) else "filled no cell")
    gaps = {
        at: int(np.isnan(each.values).sum()) for at, each in enumerate(table.columns) if each.form.meaning != "nested"
    }
    left = gaps | {at: int(each.is_gap.sum()) - counts[at] for at, each in columns.items()}
    if any(left.values()):
        note(f"gaps that stay, since the model knows nothing of them or they are formulas: {by_column(table, left)}")


def _guesses(model: jspn.Model, rows: np.ndarray, arguments: Namespace) -> jax.Array | np.ndarray:
    if arguments.method == "sample":
        return jspn.sample(*model, jax.random.key(arguments.seed), evidence=rows)
    return (jspn.mpe if arguments.method == "mpe" else best_guess)(*model, rows)
