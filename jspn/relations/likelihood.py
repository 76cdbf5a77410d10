"""The likelihood of rows in the user's columns, which counts every cell, also one whose difference is unknown.

Such a *stranded* cell is an equation in the unknown variables, and its probability is a sum over the solutions. If one
operand is missing, `lone_cells` adds them up. Otherwise one variable is solved for and the others are drawn, but no
choice of it suits every row. So several choices are combined by multiple importance sampling, with the balance
heuristic (Veach and Guibas, 1995).
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jspn.columns.adaptive import MAX_UNSEEN_SHARE
from jspn.model.params import Model
from jspn.queries.likelihood import log_prob, log_value
from jspn.relations.lone_cells import log_sums_over_lone_cells
from jspn.relations.weighted_draws import SolvedDraws, in_blocks, spreads_of, widths_with_differences_first
from jspn.variables.bins import LOG_OFF_GRID
from jspn.variables.differences import Differences
from jspn.variables.variable import Variable, bins_of

ROUNDS = (32, 96, 384, 1536)  # the draws that a row takes for each choice, until they are worth enough
WANTED_DRAWS = 32  # an effective number, at which a log-likelihood has a standard error of at most 0.18
MOST_ROWS_FOR_A_MEAN = 256  # each takes milliseconds


def log_likelihoods(model: Model, x: np.ndarray) -> np.ndarray:
    """log p of each of (rows, columns). It is exact for a row without stranded cells."""
    differences = Differences.of(model.circuit.variables)
    x = differences.completed(x)
    result = np.array(log_prob(*model, differences.variables_of(x)), float)
    if differences.at:
        rows = np.flatnonzero(differences.stranded(x).any(1) & (result > -np.inf))
        result[rows] += _log_prob_of_stranded_cells(model, differences, x[rows])
    return result


def mean_log_likelihood(model: Model, x: np.ndarray) -> float:
    """An estimate of the mean of `log_likelihoods`, which samples the stranded cells of a few hundred rows at most."""
    differences = Differences.of(model.circuit.variables)
    x = differences.completed(x)
    mean = float(np.asarray(log_prob(*model, differences.variables_of(x)), float).mean())
    if not differences.at or not len(rows := np.flatnonzero(differences.stranded(x).any(1))):
        return mean
    some = np.random.default_rng(0).permutation(rows)[:MOST_ROWS_FOR_A_MEAN]
    return mean + float(_log_prob_of_stranded_cells(model, differences, x[some]).mean()) * len(rows) / len(x)


def _log_prob_of_stranded_cells(model: Model, differences: Differences, x: np.ndarray) -> np.ndarray:
    """The log-probability of each row's stranded cells, given its other cells."""
    x = np.array(x, float)
    for index in differences.related:  # a number with a density counts as the nearest point of its grid
        if (bins := differences.columns[index].bins) and not bins.is_whole:
            x[:, index] = bins.snapped(x[:, index])
    result = log_sums_over_lone_cells(model, x)
    if len(x):
        result -= np.asarray(log_value(*model, differences.variables_of(x)), float)
    others = np.isnan(result)
    result[others] = _sampled_log_prob(model, differences, x[others])
    return result


def _sampled_log_prob(model: Model, differences: Differences, x: np.ndarray) -> np.ndarray:
    choices = _choices_of_widths(model.circuit.variables, differences)
    (total, of_hits, squares), counts = np.full((3, len(x)), -np.inf), np.zeros(len(x))
    waiting, key = np.arange(len(x)), jax.random.key(0)
    for count in ROUNDS:
        for rows in in_blocks(waiting, len(choices) * count * x.shape[1]):
            key = jax.random.fold_in(key, count)
            log_weights, is_hit = _weighted_draws(model, x[rows], key, count, choices)
            for sums, terms in (
                (total, log_weights),
                (of_hits, np.where(is_hit, log_weights, -np.inf)),
                (squares, 2 * log_weights),
            ):
                sums[rows] = np.logaddexp(sums[rows], np.logaddexp.reduce(terms))
            counts[rows] += len(log_weights)
        waiting = np.flatnonzero(2 * of_hits < squares + np.log(WANTED_DRAWS))
    return total - np.log(counts) - differences.stranded(x) @ _log_steps(differences.columns)


def _choices_of_widths(variables: Sequence[Variable], differences: Differences) -> list[np.ndarray]:
    """Three orders in which to prefer the variables to solve for: by spread, by points of the grid, differences first.

    A variable with a grid cannot make up for draws without one, so where some have none, these alone are preferred.
    """
    spreads, steps = spreads_of(variables), np.array([each.bins.step if each.bins else 0.0 for each in variables])
    if not steps[differences.related].all():
        return [spreads + (steps == 0) * (spreads > 0) * spreads.max()]
    return [spreads, spreads / np.where(steps, steps, 1), widths_with_differences_first(variables)]


def _weighted_draws(
    model: Model, x: np.ndarray, key: Array, count: int, choices: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(draws, rows): the log-weight of each draw, and whether it is a hit: a solution like the training rows.

    A draw weighs its probability, divided by the mean probability with which the choices would draw it.
    """
    keys = jax.random.split(key, len(choices))
    draws = [SolvedDraws.given(model, x, own, count, widths) for own, widths in zip(keys, choices, strict=True)]
    values = np.concatenate([each.values for each in draws])
    is_on_grid = np.concatenate([each.is_on_grid for each in draws])
    is_like_training = np.concatenate([_is_like_training(model, each) for each in draws])
    log_steps = _log_steps(model.circuit.variables)
    log_proposals = [
        np.asarray(log_value(*model, np.where(each.is_solved, np.nan, values)), float) - each.is_solved @ log_steps
        for each in draws
    ]
    log_proposal = np.logaddexp.reduce(log_proposals) - np.log(len(choices))
    log_weights = np.asarray(log_value(*model, values), float) - log_proposal + LOG_OFF_GRID * ~is_on_grid
    return log_weights, is_on_grid & is_like_training


def _is_like_training(model: Model, draws: SolvedDraws) -> np.ndarray:
    """(draws, rows): whether nothing that was solved for lies in a gap or a tail of its column.

    Draws that all do have equally tiny weights, and would seem to be worth much while the likely solutions are missed.
    """
    is_like = np.ones(draws.is_on_grid.shape, bool)
    for index in np.flatnonzero(draws.is_solved.any(0)).tolist():
        rows, bins = draws.is_solved[:, index], bins_of(model.circuit.variables[index])
        piece = np.searchsorted(bins.edges, draws.values[:, rows, index], "right")
        is_like[:, rows] &= bins.pieces.share[piece] > MAX_UNSEEN_SHARE
    return is_like


def _log_steps(variables: Sequence[Variable]) -> np.ndarray:
    """What turns the log-density of each variable into the log-probability of a point of its grid, if it has one."""
    steps = [each.bins.step if each.bins and not each.bins.is_whole else 0 for each in variables]
    return np.log([step or 1 for step in steps])
