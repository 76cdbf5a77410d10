"""``jspn query --most-probable``."""

from argparse import Namespace
from typing import Any

import numpy as np

import jspn
from jspn.cli.files import print_result
from jspn.cli.models import model_of
from jspn.cli.questions import Question, question_of
from jspn.cli.tables import note, put_rows
from jspn.data.variables import names_of
from jspn.tables.files.sheet import Sheet, text_of
from jspn.tables.filling import with_unit
from jspn.tables.matching import some
from jspn.tables.values import as_cells


def print_most_probable(arguments: Namespace) -> None:
    """Probabilities are given the evidence."""
    model = model_of(arguments)
    with question_of(model, arguments) as question:
        _require_direct(question)
        evidence, asked, variables = (
            question.evidence(model.circuit.schema),
            question.asked,
            question.differences.columns,
        )
        k, limit = 1 if arguments.k is None else arguments.k, arguments.max_evaluations
        found = jspn.most_probable(*model, evidence, over=asked, k=k, max_evaluations=limit)
        of_evidence = np.asarray(jspn.log_prob(*model, evidence), float)
    row, rank = np.nonzero(found.log_prob > -np.inf)
    probs, bounds = (
        np.exp(np.minimum(each, 0))
        for each in (found.log_prob[row, rank] - of_evidence[row], found.bound - of_evidence)
    )
    values = question.differences.columns_of(found.values[row, rank], question.cells[row])
    names, shown = names_of(variables), [float(f"{prob:.6g}") for prob in probs]
    cells = {
        names[at]: [with_unit(cell, variables[at]) for cell in as_cells(variables[at], values[:, at])] for at in asked
    }
    if unproved := np.flatnonzero(~found.is_optimal).tolist():
        which = f" for {len(unproved):,} rows, of which the first is row {unproved[0]}" * (len(bounds) > 1)
        note(
            f"warning: the search ended without a proof{which}; another answer may have a probability of up to "
            f"{bounds[unproved[0]]:.4g}. --max-evaluations allows more."
        )

    if arguments.table is None and arguments.output is None:
        answers: list[dict[str, Any]] = [
            {"values": {name: own[at] for name, own in cells.items()}, "probability": shown[at], "log_prob": score}
            for at, score in enumerate(found.log_prob[row, rank].tolist())
        ]
        fields = {"answers": answers, "bound": float(found.bound[0]), "is_optimal": not unproved}
        print_result(arguments, fields, "\n".join(map(_in_a_line, answers)))
        return
    about = {
        "row": row.tolist(),
        "rank": (rank + 1).tolist(),
        "probability": shown,
        "is_optimal": found.is_optimal[row].tolist(),
    }
    headers = [name + "_" * (name in cells) for name in about]
    put_rows(arguments.output, Sheet([*headers, *cells], [*about.values(), *cells.values()]), arguments.json)
    if arguments.json and arguments.output:
        print_result(arguments, {"output": arguments.output, "rows": len(row)})


def _require_direct(question: Question) -> None:
    """The search is over variables, so a replaced column can be given or asked for only together with its operands."""
    is_asked = np.isin(np.arange(question.cells.shape[1]), question.asked)
    with_answers, differences = np.where(is_asked, 0, question.cells), question.differences
    is_indirect = (differences.stranded(question.cells) | differences.stranded(with_answers)).any(0)
    for index, each in differences.at.items():
        if is_indirect[index] or index in question.event:
            raise ValueError(
                f"the model has {each.name} in the place of {each.replaced!r}, so --most-probable takes that column as "
                f"one value beside {some(each.operands)}, or asks for it beside them"
            )


def _in_a_line(answer: dict[str, Any]) -> str:
    return f"{answer['probability']:<9.4g} " + ", ".join(
        f"{name}={text_of(cell)}" for name, cell in answer["values"].items()
    )
