"""The command that scores the rows of a table, and says what is unusual in them."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jspn.cli.files import print_result
from jspn.cli.models import model_of
from jspn.cli.tables import note, opened_table, place_of, rows_of
from jspn.files.blank_rows import is_blank_row
from jspn.files.source import FileTable
from jspn.queries.surprises import Surprises
from jspn.relations.breaks import broken_balances
from jspn.relations.imputation import with_operands
from jspn.relations.likelihood import log_likelihoods
from jspn.tables.encoding import Encoded
from jspn.tables.table import python_cells
from jspn.tables.texts import text_of
from jspn.variables.differences import Differences
from jspn.variables.relations import Balance

SHOWN_ROWS, SHOWN_CELLS = 10, 3
EXCESS_OF_A_BREAK = 10.0  # in nats, as of a cell beyond all training; the circuit does not know of a loose order


def score(arguments: Namespace) -> None:
    if arguments.top is not None and not arguments.explain:
        raise ValueError("--top needs --explain")
    model = model_of(arguments)
    with opened_table(arguments.table, arguments, model.circuit.variables) as table:
        cells, columns = rows_of(table, model, arguments)
        values = log_likelihoods(model, cells)
    if (impossible := np.flatnonzero(values == -np.inf)).size:
        note(f"warning: {len(impossible):,} rows have probability zero, first {place_of(table, impossible[0])}")

    mean = (values[~is_blank_row(table)] if arguments.per_row else values).mean()
    fields: dict[str, Any] = {"mean_log_likelihood": float(mean), "rows": len(values)}
    text = "\n".join(f"{value:.6f}" for value in (values if arguments.per_row else [mean]))
    if arguments.per_row:
        fields["log_likelihoods"] = values.tolist()
    if arguments.explain:
        differences, key = Differences.of(model.circuit.variables), jax.random.key(0)
        filled = with_operands(model, cells, key, "marginal")
        surprises = Surprises.of(*model, differences.variables_of(filled), key)
        breaks = broken_balances(model, cells)
        found, excess = [], surprises.excess
        for row in _chosen_rows(surprises, list(breaks.values()), arguments).tolist():
            broken = [balance for balance, is_broken in breaks.items() if is_broken[row]]
            named = _named_cells(differences, cells[row], excess[row], broken)
            found.append(_explanation(table, columns, surprises, row, values[row], named, broken))
        fields["explanations"] = found
        text = "\n".join([f"mean log-likelihood: {mean:.6f}", *map(_in_words, found)])
    print_result(arguments, fields, text)


def _chosen_rows(surprises: Surprises, breaks: list[np.ndarray], arguments: Namespace) -> np.ndarray:
    """The rows with the rarest cells, or with --per-row all, in their order."""
    if arguments.per_row and arguments.top is None:
        return np.arange(len(surprises.log_prob))
    excess = np.max([surprises.excess.max(1), *(np.where(each, EXCESS_OF_A_BREAK, -np.inf) for each in breaks)], axis=0)
    return np.argsort(-excess, kind="stable")[: SHOWN_ROWS if arguments.top is None else arguments.top]


def _named_cells(
    differences: Differences, row: np.ndarray, excess: np.ndarray, broken: list[Balance]
) -> dict[int, int]:
    """The columns to name for one row, each with the variable whose figures are shown beside it.

    The cells of a broken order or sum are all named, with the figures of any difference that keeps it. An operand
    that is missing was filled in from the cell that needs it, so if it is rare, that cell is named.
    """
    variable_of: dict[int, int] = {}
    for index, each in differences.at.items():
        for balance in (balance for balance in each.balances if balance in broken):
            variable_of |= dict.fromkeys([index, *differences.positions([*balance.signs])], index)
    rarest = np.argsort(-excess, kind="stable")[:SHOWN_CELLS]
    for index in rarest[excess[rarest] > 0].tolist():
        needing = [at for at, each in differences.at.items() if index in differences.positions(each.operands)]
        if known := [at for at in (index, *needing) if not np.isnan(row[at])]:
            variable_of.setdefault(known[0], index)
    for column in differences.positions([name for balance in broken for name in balance.signs]):
        variable_of.setdefault(column, column)
    return variable_of


def _explanation(
    table: FileTable,
    columns: dict[int, Encoded],
    surprises: Surprises,
    row: int,
    log_likelihood: float,
    variable_of: dict[int, int],
    broken: list[Balance],
) -> dict[str, Any]:
    places = list(columns)
    cells = [
        {
            "column": table.name_of(places[column]) or str(places[column]),
            "value": text_of(python_cells(columns[places[column]].column.cells[row : row + 1])[0]).strip(),
            "log_prob": float(surprises.log_prob[row, variable]),
            "usual_log_prob": float(surprises.usual[variable]),
        }
        for column, variable in variable_of.items()
    ]
    about = {"row": row, "place": place_of(table, row), "log_likelihood": float(log_likelihood)}
    return about | {"cells": cells, "breaks": list(map(str, broken))}


def _in_words(explanation: dict[str, Any]) -> str:
    cells = [
        "{column} = {value} (log p given the rest {log_prob:.1f}, usually {usual_log_prob:.1f})".format_map(cell)
        for cell in explanation["cells"]
    ]
    cells = [*(f"it breaks {balance}" for balance in explanation["breaks"]), *cells]
    return f"{explanation['place']}: {explanation['log_likelihood']:.2f}: {'; '.join(cells) or 'no cell is rare'}"
