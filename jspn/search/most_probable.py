"""The most probable answers, with a proof."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.door.asking import observed, proper, refuse_impossible
from jspn.door.tracing import require_results
from jspn.model.circuit import Circuit
from jspn.model.params import Model, Params
from jspn.progress import progress_bar
from jspn.search.best_answers import BestAnswers, within_rounding
from jspn.search.branch_and_bound import Search
from jspn.search.question import Over, Question
from jspn.search.sizes import default_limit, places_for_answers
from jspn.settings import require_count


class MostProbable(NamedTuple):
    """What `most_probable` gives, as NumPy arrays.

    Attributes:
        values: (rows, k, variables), with the evidence, and NaN where a variable is summed out. Any hidden variables
            follow. If fewer than k answers are possible, or were found, the others are NaN. A k of over a million,
            or one whose result would not fit in memory, is first lowered to the number of answers that there can be.
        log_prob: (rows, k): `log_prob` of each, jointly with the evidence, the best first; −∞ where there is none.
        bound: (rows,): no answer that is not listed has a higher log-probability.
        is_optimal: (rows,): whether these are proved to be the k best, up to rounding.

    >>> jspn.most_probable(circuit, params, k=3).values.shape
    (3, 2)
    """

    values: np.ndarray
    log_prob: np.ndarray
    bound: np.ndarray
    is_optimal: np.ndarray


def most_probable(
    circuit: Circuit,
    params: Params,
    evidence: Rows | None = None,
    *,
    over: Over = None,
    k: int = 1,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> MostProbable:
    """The k most probable values of some variables, with the others summed out: marginal MAP, by branch and bound.

    The problem is NP-hard, so the work is limited. At the limit, or on Ctrl-C, it gives the best so far with a bound,
    and ``is_optimal`` is false. It cannot be traced; `mpe` can, and approximates.

    Args:
        circuit: Any structure.
        params: Its parameters.
        evidence: Rows, which may be `Soft`. One row, or none, drops the rows axis of the result.
        over: Variables with finitely many values, by name or position; by default all that are unknown. The name of
            some sums asks for their hidden variables, as in `hidden_states`, which then come last in ``values``.
        k: How many answers.
        max_evaluations: About how many partial answers may be evaluated for each row, beyond its first pass. The
            default is a million, or fewer for a large circuit.
        progress: Whether a search that lasts shows a progress bar. By default it does in a terminal or a notebook.

    Raises:
        LimitError: If there may be over a million answers to list, and ``max_evaluations`` does not reach them.

    >>> best = jspn.most_probable(circuit, params, [1, np.nan], k=2)
    >>> best.values.tolist(), np.exp(best.log_prob).round(2).tolist(), bool(best.is_optimal)
    ([[1.0, 1.0], [1.0, 0.0]], [0.41, 0.09], True)
    """
    require_count(1, k=k)
    require_count(0, max_evaluations=max_evaluations or 0)
    rows = observed(circuit, params, evidence)
    require_results(
        "most_probable runs a search in Python, so it cannot be traced; mpe can, and approximates", params, rows
    )
    question = Question.of(Model(circuit, params), rows, over)
    limit = default_limit(question) if max_evaluations is None else max_evaluations
    k = places_for_answers(question, k, limit)

    with errors_on_axes(rows.leading):
        found, log_partition = _first_answers(question, k)
    with suppress(KeyboardInterrupt):
        _search(question, found, limit, progress)
    shift = question.log_factor - log_partition
    result = question.as_given(found.values), found.log_prob + shift[:, None], found.bound + shift, found.is_optimal
    return MostProbable(*(np.asarray(rows.on_leading_axes(each)) for each in result))


def _first_answers(question: Question, k: int) -> tuple[MostProbable, float]:
    """From max-product, and from the bound, which may prove them best. With log f(1), by which none is divided yet."""
    count = len(question.cells)
    values, scores, bound = (
        np.full((count, k, len(question.is_asked)), np.nan),
        np.full((count, k), -np.inf),
        np.zeros(count),
    )
    for rows in [slice(None)] if question.soft is None else [slice(row, row + 1) for row in range(count)]:
        bounds, cells = question.bounds(rows), question.cells[rows]
        bound[rows], answers = bounds.of_best_trees(cells)
        own, others = bounds.scores(answers), bounds.max_product(cells)
        of_others = bounds.scores(others)
        values[rows, 0] = np.where((of_others > own)[:, None], others, answers)
        scores[rows, 0] = np.maximum(own, of_others)
    log_partition = float(proper(question.model.circuit, np.asarray(bounds.log_partition())))
    if (is_impossible := bound + question.log_factor == -np.inf).any():
        refuse_impossible(*question.model, int(is_impossible.argmax()))
    values[scores == -np.inf] = np.nan

    has_no_choice = ~(question.is_asked & np.isnan(question.cells)).any(1)
    is_optimal = has_no_choice | (bound <= within_rounding(scores[:, -1], bounds.eps))
    return MostProbable(values, scores, np.where(is_optimal, scores[:, -1], bound), is_optimal), log_partition


def _search(question: Question, found: MostProbable, limit: int, progress: bool | None) -> None:
    """Improves, in place, the rows that are not proved yet."""
    rows = np.flatnonzero(~found.is_optimal).tolist() if limit else []
    with progress_bar("most_probable", len(rows) * limit, 0, progress if rows else False, delay=2) as show:
        for done, row in enumerate(rows):

            def report(search: Search, before: int = done * limit) -> None:
                gap = search.bound - search.best.to_beat
                show(before + min(search.evaluations, limit), f"the bound is {gap:.3g} nats above the answers")

            bounds, cells = question.bounds(slice(row, row + 1)), question.cells[row]
            is_open = question.is_asked & np.isnan(cells)
            best = BestAnswers(found.log_prob.shape[1], int(is_open.sum()))
            best.add(found.values[row][:1, is_open], found.log_prob[row, :1])
            search = Search(bounds, cells, best, found.bound[row])
            try:
                search.run(limit, report)
            finally:
                values, scores = best.ranked()
                found.values[row, : len(best)], found.log_prob[row, : len(best)] = search.rows(values), scores
                found.bound[row], found.is_optimal[row] = search.bound, search.is_optimal
