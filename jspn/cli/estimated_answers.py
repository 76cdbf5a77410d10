"""The most probable answers of a row that gives a replaced column without its operands, as ``end`` without ``start``.

The circuit cannot take such evidence. So the operands are drawn, and an answer's exact probabilities given each draw
are averaged. The candidates are the best answers given some of the draws.
"""

import jax
import numpy as np

import jspn
from jspn.cli.given import Given
from jspn.cli.questions import Question
from jspn.data.schema import Position
from jspn.relations.conditions import rows_given

DRAWS = 1000  # the standard error of a probability is then at most about 0.016
SEARCHED_DRAWS = 16
MOST_ANSWERS = DRAWS  # further ones would be rarer than a single draw
SPARE_ANSWERS = 4  # of each search, since the best answer on average need not be the best given any one draw


def estimated_answers(
    model: jspn.Model, question: Question, row: int, k: int, max_evaluations: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Up to k answers as (answers, columns), the best first, and their log-probabilities given the evidence."""
    cells, differences, asked = question.cells[row], question.differences, question.asked
    k = min(k, MOST_ANSWERS)
    drawn = rows_given(model, cells, question.event, jax.random.key(row), DRAWS)
    event = {at: own for at, own in question.event.items() if at in asked}
    is_settled = np.isin(np.arange(len(cells)), [*differences.related, *(question.event.keys() - event.keys())])
    settled = differences.variables_of(np.where(is_settled, drawn, cells))

    schema, over = model.circuit.schema, list(map(Position, asked))
    some = Given(settled[:SEARCHED_DRAWS], event).as_evidence(schema)
    found = jspn.most_probable(*model, some, over=over, k=k + SPARE_ANSWERS, max_evaluations=max_evaluations)
    candidates = np.unique(found.values[found.log_prob > -np.inf][:, asked], axis=0)

    of_draws = np.asarray(jspn.log_prob(*model, Given(settled, event).as_evidence(schema)), float)
    log_probs = np.zeros(len(candidates))
    for number, candidate in enumerate(candidates):
        settled[:, asked] = candidate
        log_probs[number] = np.logaddexp.reduce(np.asarray(jspn.log_prob(*model, settled), float) - of_draws)
    best = np.argsort(-log_probs, kind="stable")[:k]
    answers = np.tile(differences.variables_of(cells), (len(best), 1))
    answers[:, asked] = candidates[best]
    return answers, log_probs[best] - np.log(DRAWS)
