"""The best answers by enumeration."""

from collections import defaultdict

import numpy as np

from tests.oracles import assert_close


def masses_of_answers(rows, weights, cells, over):
    """For each answer, with the observed cells and with None where it is summed out, its total weight."""
    is_shown = ~np.isnan(cells) | (True if over is None else np.isin(range(len(cells)), over))
    masses = defaultdict(float)
    for row, weight in zip(np.where(is_shown, rows, None)[weights > 0].tolist(), weights[weights > 0], strict=True):
        masses[tuple(row)] += weight
    return masses


def assert_are_the_best(found, masses, tolerance=1e-4):
    """Of answers with equal probabilities, any will do."""
    ranked, k = np.log(sorted(masses.values(), reverse=True)), len(found.log_prob)
    count = min(k, len(ranked))
    answers = [tuple(row) for row in np.where(np.isnan(found.values), None, found.values)[:count].tolist()]
    assert found.is_optimal and len(set(answers)) == count
    assert_close(found.log_prob[:count], ranked[:count], tolerance)
    assert_close(found.log_prob[:count], np.log([masses[answer] for answer in answers]), tolerance)
    assert np.isnan(found.values[count:]).all() and (found.log_prob[count:] == -np.inf).all()
    assert np.append(ranked, -np.inf)[count] - tolerance <= found.bound <= found.log_prob[-1]
