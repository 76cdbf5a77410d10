"""How much work a search may do, and how many answers it can list."""

import math

import jax.numpy as jnp
import numpy as np

from jspn.errors import LimitError
from jspn.graph.size import in_digits, memory_limit, require_array
from jspn.queries.likelihood import log_value
from jspn.search.question import Question

# By default, a row gets so many evaluations as visit this many edges, within these limits.
EDGES_VISITED, FEWEST_EVALUATIONS, MOST_EVALUATIONS = 2 * 10**10, 200, 10**6
EDGES_AS_A_VALUE = 20  # what the search itself costs for each value of an asked variable
COUNT_ROUNDING = 1e-3  # far more than float32 loses of a count in a pass


def default_limit(question: Question) -> int:
    """The number of evaluations that each row gets unless the user says otherwise."""
    circuit = question.model.circuit
    largest_domain = int(circuit.schema.num_values[question.is_asked].max(initial=1))
    cost = circuit.num_edges + EDGES_AS_A_VALUE * circuit.num_variables * largest_domain
    return int(np.clip(EDGES_VISITED // cost, FEWEST_EVALUATIONS, MOST_EVALUATIONS))


def places_for_answers(question: Question, k: int, limit: int) -> int:
    """The length of the result's axis of answers: k, unless that is huge and there are fewer answers.

    It raises `LimitError` if that many cannot be found within ``limit`` evaluations, or do not fit in memory.
    """
    num_rows, width = len(question.cells), len(question.is_asked)
    is_huge = k > MOST_EVALUATIONS or 8 * num_rows * int(k) * width > memory_limit()
    places = _most_answers(question, k) if is_huge else k
    require_array("the answers", (num_rows, places, width), 8)
    if places > max(limit, MOST_EVALUATIONS):
        raise LimitError(
            f"most_probable may have to list {in_digits(places)} answers, each of which needs at least one evaluation, "
            f"and the limit is {in_digits(limit)} evaluations; lower k, or raise max_evaluations"
        )
    return places


def _most_answers(question: Question, k: int) -> int:
    """An upper bound on the number of possible answers of any row, but at least 1 and at most k."""
    circuit, params = question.model
    is_open = np.unique(question.is_asked & np.isnan(question.cells), axis=0)
    most = min(k, max(math.prod(circuit.schema.num_values[own].tolist()) for own in is_open))
    if circuit.leaf_sets or circuit.schema.codebooks:  # one weight of such a leaf stands for many values
        return most

    # With 1 for each weight that is not 0, f counts the possible pairs of a row and an induced tree.
    counting = params._replace(log_weights=jnp.where(params.log_weights > -np.inf, 0, params.log_weights))
    log_pairs = float(np.max(log_value(circuit, counting, question.cells)))
    return most if log_pairs >= math.log(most) else max(int(math.exp(log_pairs + COUNT_ROUNDING)), 1)
