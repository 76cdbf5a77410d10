"""Fills the missing cells of rows in the user's columns, so that the filled rows keep to the model's relations."""

from typing import Literal

import jax
import numpy as np
from jax import Array

from jspn.data.differences import Differences, functions_of
from jspn.data.variables import names_of
from jspn.model.params import Model
from jspn.queries.explanation import mpe
from jspn.queries.imputation import Centre, best_guess
from jspn.queries.sampling import sample
from jspn.relations.weighted_draws import BLOCK_CELLS, Draws, generator_from

Method = Centre | Literal["mpe", "sample"]
FIRST_DRAWS, MOST_DRAWS, WANTED_DRAWS = 32, 8192, 4  # to fill a row; the last is an effective number


def imputed(model: Model, x: np.ndarray, method: Method, key: Array) -> np.ndarray:
    """The key also serves the weighted draws that a stranded cell takes, whatever the method."""
    differences = Differences.of(model.circuit.variables)
    if differences.at:
        x = _with_operands(model, x, jax.random.fold_in(key, 1), is_central=method != "sample")
    values = differences.variables_of(x)
    if method == "sample":
        filled = sample(*model, key, evidence=values)
    else:
        filled = mpe(*model, values) if method == "mpe" else _best_guess(model, values, method)
    return differences.columns_of(np.asarray(filled, float), x)


def _best_guess(model: Model, values: np.ndarray, centre: Centre) -> np.ndarray:
    """The best guesses of a label and of its determinant need not agree, so the label follows the determinant's."""
    guesses, names = best_guess(*model, values, centre), names_of(model.circuit.variables)
    if not (functions := functions_of(model.circuit.variables)):
        return guesses
    is_dependent, is_determinant = (np.isin(names, own) for own in zip(*functions, strict=True))
    if centre == "mean":  # which may lie between two values of a code
        guesses[:, is_determinant] = best_guess(*model, values, "median")[:, is_determinant]
    if (rows := np.isnan(values[:, is_dependent]).any(1)).any():
        given = np.where(is_determinant & ~is_dependent, guesses, values)[rows]
        guesses[np.ix_(rows, is_dependent)] = best_guess(*model, given, "median")[:, is_dependent]
    return guesses


def _with_operands(model: Model, x: np.ndarray, key: Array, is_central: bool) -> np.ndarray:
    """The rows, with the missing cells filled that their stranded ones need: by a draw, or by the most central one."""
    differences = Differences.of(model.circuit.variables)
    x, count = np.array(differences.completed(x), float), FIRST_DRAWS
    stranded, is_needed = differences.stranded(x), np.zeros(x.shape, bool)
    for index, each in reversed(differences.at.items()):  # an operand, once filled, may have operands of its own
        is_needed[:, differences.positions(each.operands)] |= (stranded | is_needed)[:, [index]]
    waiting, rng = np.flatnonzero(stranded.any(1)), generator_from(key)
    while len(waiting):
        blocks, waiting = np.array_split(waiting, -(-len(waiting) * count * x.shape[1] // BLOCK_CELLS)), waiting[:0]
        for block in filter(len, blocks):
            draws = Draws.given(model, x[block], key := jax.random.fold_in(key, count), count)
            if is_central:
                choice = _central(draws, is_needed[block])
            else:
                choice = (draws.log_weight + rng.gumbel(size=draws.log_weight.shape)).argmax(0)
            is_done = (draws.effective_count >= WANTED_DRAWS) | (count >= MOST_DRAWS)
            x[block] = np.where(is_needed[block] & is_done[:, None], draws.x[choice, np.arange(len(block))], x[block])
            waiting = np.append(waiting, block[~is_done])
        count *= 4
    return x


def _central(draws: Draws, is_needed: np.ndarray) -> np.ndarray:
    """For each row the likely draw that is nearest to the weighted medians of the needed cells."""
    used, weight = is_needed.any(0), draws.weight
    cells = draws.x[..., used]
    order = cells.argsort(0)
    below = np.take_along_axis(np.broadcast_to(weight[..., None], cells.shape), order, 0).cumsum(0)
    medians = np.take_along_axis(cells, np.take_along_axis(order, (below < 0.5).sum(0, keepdims=True), 0), 0)
    distance = (abs(cells - medians) * is_needed[None, :, used]).sum(-1)
    return np.where(weight >= 0.01 * weight.max(0), distance, np.inf).argmin(0)
