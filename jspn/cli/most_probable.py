"""``jspn query --most-probable``."""

from argparse import Namespace
from typing import Any

import numpy as np

import jspn
from jspn.cli.estimated_answers import DRAWS, MOST_ANSWERS, estimated_answers
from jspn.cli.files import print_result
from jspn.cli.models import model_of
from jspn.cli.questions import Question, question_of, with_gaps
from jspn.cli.tables import note, put_rows
from jspn.data.schema import Position
from jspn.files.sheet import Sheet
from jspn.queries.rejection import TooRareError
from jspn.tables.filling import with_unit
from jspn.tables.texts import text_of
from jspn.tables.values import as_cells
from jspn.variables.variable import names_of


def print_most_probable(arguments: Namespace) -> None:
    """Probabilities are given the evidence."""
    model = model_of(arguments)
    with question_of(model, arguments) as question:
        possible = question.possible_rows(model)
        is_estimated = question.indirect
        found, of_evidence = _searched(model, question, possible[~is_estimated[possible]], arguments)
        _estimate(model, question, possible[is_estimated[possible]], found, arguments)
    is_listed = found.log_prob > -np.inf
    is_listed[:, 0] = True  # a row that has no answer keeps its place, with empty cells
    row, rank = np.nonzero(is_listed)
    has_answer = found.log_prob[row, rank] > -np.inf
    probs = np.exp(np.minimum(found.log_prob[row, rank] - of_evidence[row], 0))
    shown = with_gaps(has_answer, [float(f"{prob:.6g}") for prob in probs[has_answer]])
    values = question.differences.columns_of(found.values[row, rank], question.cells[row])[has_answer]
    variables = question.differences.columns
    names = names_of(variables)
    cells = {
        names[at]: with_gaps(
            has_answer, [with_unit(cell, variables[at]) for cell in as_cells(variables[at], values[:, at])]
        )
        for at in question.asked
    }
    if unproved := np.flatnonzero(~found.is_optimal & ~is_estimated).tolist():
        which = f" for {len(unproved):,} rows, of which the first is row {unproved[0]}" if len(of_evidence) > 1 else ""
        bound = np.exp(min(found.bound[unproved[0]] - of_evidence[unproved[0]], 0))
        note(
            f"warning: the search ended without a proof{which}; another answer may have a probability of up to "
            f"{bound:.4g}. --max-evaluations allows more."
        )

    if arguments.table is None and arguments.output is None:
        answers: list[dict[str, Any]] = [
            {"values": {name: own[at] for name, own in cells.items()}, "probability": shown[at], "log_prob": score}
            for at, score in enumerate(np.where(is_estimated[row], np.nan, found.log_prob[row, rank]).tolist())
            if has_answer[at]
        ]
        fields = {"answers": answers, "bound": float(found.bound[0]), "is_optimal": bool(found.is_optimal[0])}
        print_result(arguments, fields, "\n".join(map(_in_a_line, answers)))
        return
    about = {
        "row": row.tolist(),
        "rank": with_gaps(has_answer, (rank[has_answer] + 1).tolist()),
        "probability": shown,
        "is_optimal": with_gaps(has_answer, found.is_optimal[row[has_answer]].tolist()),
    }
    headers = [f"{name}_" if name in cells else name for name in about]
    put_rows(arguments.output, Sheet([*headers, *cells], [*about.values(), *cells.values()]), arguments.json)
    if arguments.json and arguments.output:
        print_result(arguments, {"output": arguments.output, "rows": len(row)})


def _searched(
    model: jspn.Model, question: Question, possible: np.ndarray, arguments: Namespace
) -> tuple[jspn.MostProbable, np.ndarray]:
    """The best answers of every row, of which only the ``possible`` have any, and log p of their evidence."""
    count, width = question.cells.shape
    of_evidence, k = np.zeros(count), 1 if arguments.k is None else arguments.k
    if len(possible):
        evidence = question.only(possible).evidence(model.circuit.schema)
        over = list(map(Position, question.asked))
        found = jspn.most_probable(*model, evidence, over=over, k=k, max_evaluations=arguments.max_evaluations)
        of_evidence[possible] = jspn.log_prob(*model, evidence)
    else:
        k = min(k, MOST_ANSWERS)
        found = jspn.MostProbable(np.zeros((0, k, width)), np.zeros((0, k)), np.zeros(0), np.zeros(0, bool))

    def for_every_row(own: np.ndarray, otherwise: float) -> np.ndarray:
        result = np.full((count, *own.shape[1:]), otherwise, own.dtype)
        result[possible] = own
        return result

    unanswered = np.nan, -np.inf, -np.inf, True  # the values, their log-probability, the bound, and its proof
    return jspn.MostProbable(*map(for_every_row, found, unanswered)), of_evidence


def _estimate(
    model: jspn.Model, question: Question, rows: np.ndarray, found: jspn.MostProbable, arguments: Namespace
) -> None:
    """Enters the answers of rows that the circuit cannot take, with log-probabilities given their evidence."""
    if len(rows):
        note(f"answers given a column which a difference has replaced are from {DRAWS:,} draws")
    for row in rows.tolist():
        try:
            values, log_probs = estimated_answers(
                model, question, row, found.values.shape[1], arguments.max_evaluations
            )
        except TooRareError:
            if question.place is None:
                raise
            question.warn_unanswered([row], "too few draws meet the evidence")
            continue
        found.values[row, : len(values)], found.log_prob[row, : len(values)] = values, log_probs
        found.bound[row], found.is_optimal[row] = np.nan, False


def _in_a_line(answer: dict[str, Any]) -> str:
    return f"{answer['probability']:<9.4g} " + ", ".join(
        f"{name}={text_of(cell)}" for name, cell in answer["values"].items()
    )
