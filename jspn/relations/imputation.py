"""Fills the missing cells of rows in the user's columns, so that the filled rows keep to the model's relations."""

from typing import Literal

import jax
import numpy as np
from jax import Array

from jspn.model.params import Model
from jspn.queries.explanation import mpe
from jspn.queries.imputation import Centre, best_guess
from jspn.queries.likelihood import log_value
from jspn.queries.sampling import samples_given_orders
from jspn.relations.lone_cells import needed_cells, with_modes_of_lone_cells
from jspn.relations.weighted_draws import Draws, generator_from, in_blocks, spreads_of
from jspn.variables.differences import Differences, functions_of, orders_of
from jspn.variables.variable import bins_of, names_of

Method = Centre | Literal["mpe", "sample"]
FIRST_DRAWS, MOST_DRAWS, WANTED_DRAWS = 32, 8192, 12  # to fill a row; the last is an effective number


def imputed(model: Model, x: np.ndarray, method: Method, key: Array) -> np.ndarray:
    """Fills (rows, columns). Whatever the method, stranded cells and loose orders may take draws, from the key."""
    differences, orders = Differences.of(model.circuit.variables), orders_of(model.circuit.variables)
    x = with_operands(model, x, jax.random.fold_in(key, 1), method)
    filled = _filled(model, x, method, key)
    if not orders:
        return filled

    is_newly_broken = [
        each.is_broken(differences.cells(filled)) & ~each.is_broken(differences.cells(x)) for each in orders
    ]
    if len(rows := np.flatnonzero(np.any(is_newly_broken, axis=0))):
        terms = differences.positions([name for each in orders for name in each.balance.signs])
        is_term = np.isin(np.arange(x.shape[1]), terms) & np.isnan(x[rows])
        settled = _with_drawn_cells(model, x[rows], is_term, jax.random.fold_in(key, 2), method)
        _move_to_bounds(model, settled, is_term)
        filled[rows] = _filled(model, settled, method, jax.random.fold_in(key, 3))
    return filled


def _filled(model: Model, x: np.ndarray, method: Method, key: Array) -> np.ndarray:
    """The circuit's own answer, for rows without stranded cells."""
    differences = Differences.of(model.circuit.variables)
    values = differences.variables_of(x)
    if method == "sample":
        filled = samples_given_orders(*model, key, None, values)
    else:
        filled = mpe(*model, values) if method == "mpe" else _best_guess(model, values, method)
    return differences.columns_of(np.array(filled, float), x)


def _move_to_bounds(model: Model, x: np.ndarray, is_filled: np.ndarray) -> None:
    """Mends, in place, each order that no draw kept, by moving a filled cell to its bound.

    That is needed beside a cell far beyond training. A term of a difference stays, or that relation would break.
    """
    differences = Differences.of(model.circuit.variables)
    cells, is_free = differences.cells(x), is_filled & ~np.isin(np.arange(x.shape[1]), differences.related)
    for balance, rounding in orders_of(model.circuit.variables):
        for at, sign in zip(differences.positions(list(balance.signs)), balance.signs.values(), strict=True):
            shortfall = np.maximum(-rounding.remainder(balance, cells), 0) * is_free[:, at]
            moved = bins_of(model.circuit.variables[at]).moved(x[:, at], sign, shortfall)
            x[:, at] = np.where(shortfall > 0, moved, x[:, at])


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


def training_variables(model: Model, x: np.ndarray) -> np.ndarray:
    """The variables of rows to train on. The operands that a stranded cell lacks are drawn, so that it is not lost."""
    filled = with_operands(model, x, jax.random.key(0), "sample")
    return Differences.of(model.circuit.variables).variables_of(filled)


def with_operands(model: Model, x: np.ndarray, key: Array, method: Method) -> np.ndarray:
    """The rows, with the missing cells filled that their stranded ones need."""
    differences = Differences.of(model.circuit.variables)
    if not differences.at:
        return x
    x = differences.completed(x)
    return _with_drawn_cells(model, x, differences.stranded(x), key, method)


def _with_drawn_cells(model: Model, x: np.ndarray, is_wanted: np.ndarray, key: Array, method: Method) -> np.ndarray:
    """The rows, in which the wanted cells and their operands come from one of the weighted draws of their row.

    That is a random one, the most probable or the most central, as the method asks. The mode of a lone cell is exact.
    """
    differences = Differences.of(model.circuit.variables)
    x, count, is_needed = np.array(x, float), FIRST_DRAWS, needed_cells(differences, x, is_wanted)
    if method == "mpe":
        x = with_modes_of_lone_cells(model, x, is_needed)
        is_needed &= np.isnan(x)
    waiting, rng = np.flatnonzero(is_needed.any(1)), generator_from(key)
    spreads = spreads_of(model.circuit.variables)
    while len(waiting):
        blocks, waiting = in_blocks(waiting, count * x.shape[1]), waiting[:0]
        for block in blocks:
            draws = Draws.given(model, x[block], key := jax.random.fold_in(key, count), count, spreads)
            if method == "sample":
                choice = (draws.log_weight + rng.gumbel(size=draws.log_weight.shape)).argmax(0)
            elif method == "mpe":
                choice = _most_probable(model, draws, x[block], is_needed[block])
            else:
                choice = _central(draws, is_needed[block])
            is_done = (draws.effective_count >= WANTED_DRAWS) | (count >= MOST_DRAWS)
            x[block] = np.where(is_needed[block] & is_done[:, None], draws.x[choice, np.arange(len(block))], x[block])
            waiting = np.append(waiting, block[~is_done])
        count *= 4
    return x


def _most_probable(model: Model, draws: Draws, x: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """For each row the usual draw whose needed cells are most probable, with the other missing cells summed out."""
    values = Differences.of(model.circuit.variables).variables_of(np.where(is_needed, draws.x, x))
    return np.lexsort((-np.asarray(log_value(*model, values), float), ~draws.is_usual), axis=0)[0]


def _central(draws: Draws, is_needed: np.ndarray) -> np.ndarray:
    """For each row the likely draw that is nearest to the weighted medians of the needed cells."""
    used, weight = is_needed.any(0), draws.weight
    cells = draws.x[..., used]
    order = cells.argsort(0)
    below = np.take_along_axis(np.broadcast_to(weight[..., None], cells.shape), order, 0).cumsum(0)
    medians = np.take_along_axis(cells, np.take_along_axis(order, (below < 0.5).sum(0, keepdims=True), 0), 0)
    distance = (abs(cells - medians) * is_needed[None, :, used]).sum(-1)
    return np.where(weight >= 0.01 * weight.max(0), distance, np.inf).argmin(0)
