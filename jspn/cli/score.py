"""The command that scores the rows of a table, and says what is unusual in them."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jspn
from jspn.cli.files import print_result
from jspn.cli.tables import evidence_of, note, opened_table, place_of, rows_of
from jspn.data.differences import Differences
from jspn.data.relations import Balance
from jspn.queries.surprises import Surprises
from jspn.tables.encoding import Encoded
from jspn.tables.files.sheet import text_of
from jspn.tables.table import python_cells

SHOWN_ROWS, SHOWN_CELLS = 10, 3


def score(arguments: Namespace) -> None:
    if arguments.top is not None and not arguments.explain:
        raise ValueError("--top needs --explain")
    model = jspn.load(arguments.model)
    with opened_table(arguments.table, arguments, model.circuit.variables) as table:
        cells, columns = rows_of(table, model, arguments)
        rows = evidence_of(model, cells)
        values = np.asarray(jspn.log_prob(*model, rows), float)
    if (impossible := np.flatnonzero(values == -np.inf)).size:
        note(f"warning: {len(impossible):,} rows have probability zero, first {place_of(table, impossible[0])}")

    fields: dict[str, Any] = {"mean_log_likelihood": float(values.mean()), "rows": len(values)}
    text = "\n".join(f"{value:.6f}" for value in (values if arguments.per_row else [values.mean()]))
    if arguments.per_row:
        fields["log_likelihoods"] = values.tolist()
    if arguments.explain:
        surprises = Surprises.of(*model, rows, jax.random.key(0))
        chosen = _chosen_rows(surprises, arguments).tolist()
        differences = Differences.of(model.circuit.variables)
        found = [
            _explanation(table, columns, surprises, row, values[row], _broken(differences, cells[row]))
            for row in chosen
        ]
        fields["explanations"] = found
        text = "\n".join([f"mean log-likelihood: {values.mean():.6f}", *map(_in_words, found)])
    print_result(arguments, fields, text)


def _chosen_rows(surprises: Surprises, arguments: Namespace) -> np.ndarray:
    """Those with the rarest cells, or with --per-row all, in their order."""
    if arguments.per_row and arguments.top is None:
        return np.arange(len(surprises.log_prob))
    return np.argsort(-surprises.excess.max(1), kind="stable")[: SHOWN_ROWS if arguments.top is None else arguments.top]


def _broken(differences: Differences, row: np.ndarray) -> dict[Balance, list[int]]:
    """The orders and sums that a row breaks, and for each the positions of its columns, the replaced one first."""
    cells, broken = differences.cells(row), {}
    for index, each in differences.at.items():
        for balance in each.balances:
            remainder = each.rounding.remainder(balance, cells)
            if remainder < 0 or (balance.is_exact and remainder > 0):
                broken[balance] = [index, *differences.positions([*balance.signs])]
    return broken


def _explanation(
    table: jspn.Table,
    columns: dict[int, Encoded],
    surprises: Surprises,
    row: int,
    log_likelihood: float,
    broken: dict[Balance, list[int]],
) -> dict[str, Any]:
    """The cells of a broken order or sum are all named, with the figures of their difference."""
    excess = surprises._replace(log_prob=surprises.log_prob[row]).excess
    rarest, places = np.argsort(-excess, kind="stable")[:SHOWN_CELLS], list(columns)
    variable_of = {column: own[0] for own in broken.values() for column in own}
    variable_of |= {index: index for index in rarest[excess[rarest] > 0].tolist() if index not in variable_of}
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
