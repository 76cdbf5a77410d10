"""The command that prints posteriors."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jspn
from jspn.cli.files import check_output, print_result
from jspn.cli.models import model_of
from jspn.cli.most_probable import print_most_probable
from jspn.cli.questions import Question, question_of, with_gaps
from jspn.cli.tables import note, put_rows
from jspn.errors import DataError
from jspn.files.sheet import Sheet
from jspn.relations.conditions import rows_given
from jspn.tables.filling import with_unit
from jspn.tables.texts import text_of
from jspn.tables.values import as_cells
from jspn.variables.variable import names_of

MOST_LISTED = 50  # values without labels; a variable with more is described by quantiles
DRAWS = 4000  # for each row, where a column has given its place to a difference
QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
Posteriors = dict[str, dict[str, list[Any]]]  # for each variable, and each of its values or quantiles: a cell a row


def query(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.model, arguments.table)
    if arguments.most_probable:
        return print_most_probable(arguments)
    if arguments.k is not None or arguments.max_evaluations is not None:
        raise ValueError("-k and --max-evaluations need --most-probable")
    model = model_of(arguments)
    with question_of(model, arguments) as question:
        posteriors = _posteriors(model, question)
    if arguments.table is None and arguments.output is None:
        own = {name: {key: cells[0] for key, cells in each.items()} for name, each in posteriors.items()}
        log_prob = np.nan if question.indirect[0] else jspn.log_prob(*model, question.evidence(model.circuit.schema))[0]
        print_result(arguments, {"log_prob": float(log_prob), "posteriors": own}, _in_lines(own))
        return
    columns = {
        f"{name} {key}" if key in QUANTILES and each.keys() == QUANTILES.keys() else f"{name}={key}": cells
        for name, each in posteriors.items()
        for key, cells in each.items()
    }
    put_rows(arguments.output, Sheet(list(columns), list(columns.values())), arguments.json)
    if arguments.json and arguments.output:
        print_result(arguments, {"output": arguments.output, "rows": len(question.cells)})


def _posteriors(model: jspn.Model, question: Question) -> Posteriors:
    """A row that has no answer gets None in each cell."""
    schema, variables, replaced = model.circuit.schema, question.differences.columns, question.differences.at.keys()
    names, sizes = names_of(variables), schema.num_values
    listed = [index for index in question.asked if variables[index].labels or 0 < sizes[index] <= MOST_LISTED]
    levels = QUANTILES if len(listed) < len(question.asked) else {}
    possible = question.possible_rows(model)
    has_answer = np.isin(np.arange(len(question.cells)), possible)
    probs = np.zeros((*question.cells.shape, schema.largest_domain if listed else 0))
    quantiles = {key: np.full(question.cells.shape, np.nan) for key in levels}
    if len(possible):
        evidence = question.only(possible).evidence(schema)
        if listed:
            probs[possible] = jspn.marginals(*model, evidence)
        for key, q in levels.items():
            quantiles[key][possible] = jspn.quantile(*model, q, evidence)

    is_unknown = np.isnan(question.cells) & np.isin(np.arange(len(names)), [*replaced & {*question.asked}])
    for key in quantiles:
        quantiles[key] = np.where(np.isnan(question.cells), quantiles[key], question.cells)
    if len(rows := np.flatnonzero(has_answer & (question.indirect | is_unknown.any(1)))):
        note(f"answers that involve a column which a difference has replaced are from {DRAWS:,} draws")
    for row in rows:
        try:
            drawn = rows_given(model, question.cells[row], question.event, jax.random.key(row), DRAWS)
        except DataError:
            if question.place is None:
                raise
            question.warn_unanswered([int(row)], "too few draws meet the evidence")
            has_answer[row] = False
            continue
        is_estimated = is_unknown[row] | question.indirect[row]
        for key, q in levels.items():
            quantiles[key][row, is_estimated] = np.quantile(drawn, q, axis=0, method="inverted_cdf")[is_estimated]
        for index in listed if question.indirect[row] else ():
            probs[row, index] = (drawn[:, [index]] == np.arange(probs.shape[2])).mean(0)

    def of_variable(index: int) -> dict[str, list[Any]]:
        variable = variables[index]
        if index not in listed:
            cells = {key: as_cells(variable, values[has_answer, index]) for key, values in quantiles.items()}
            return {key: [with_unit(cell, variable) for cell in own] for key, own in cells.items()}
        labels = map(text_of, as_cells(variable, np.arange(sizes[index], dtype=float)))
        return {label: [float(f"{p:.6g}") for p in probs[has_answer, index, code]] for code, label in enumerate(labels)}

    return {
        names[index]: {key: with_gaps(has_answer, own) for key, own in of_variable(index).items()}
        for index in question.asked
    }


def _in_lines(posteriors: dict[str, dict[str, Any]]) -> str:
    def shown(cell: Any) -> str:
        return f"{cell:.4g}" if isinstance(cell, float) and abs(cell) < 1000 else text_of(cell)

    width = max(map(len, posteriors))
    return "\n".join(
        f"{name:{width}}  " + ", ".join(f"{key}: {shown(cell)}" for key, cell in own.items())
        for name, own in posteriors.items()
    )
