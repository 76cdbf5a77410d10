"""Samples in the user's columns, under conditions on any of them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jspn.model.params import Model
from jspn.queries.intervals import Interval
from jspn.queries.rejection import TooRareError
from jspn.queries.sampling import sample
from jspn.relations.breaks import broken_relations
from jspn.relations.weighted_draws import (
    BLOCK_CELLS,
    Draws,
    generator_from,
    is_newly_negative,
    spreads_of,
    widths_with_differences_first,
)
from jspn.variables.differences import Differences

MOST_CELLS = 2**26  # that are drawn for one request
# Past this many, which take seconds, a request settles for draws that are worth a tenth of its rows. It is refused
# if none at all has met the conditions.
PATIENT_CELLS = 2**23
FIRST_DRAWS = 4096
FEW_DRAWS = 4  # an effective number of the first ones, below which the patient cells may not be enough
MOST_REPEATS = 8  # of a request, some of whose rows break a relation


def possible_rows_given(model: Model, row: np.ndarray, event: Mapping[int, Any], key: Array, count: int) -> np.ndarray:
    """As `rows_given`, but no row breaks a relation.

    A model leaves breaks a tiny probability, so that they score finite. Given conditions that nothing else meets, they
    are all that it draws.
    """
    _require_signs(Differences.of(model.circuit.variables), row)
    kept = np.zeros((0, len(row)))
    for repeat in range(MOST_REPEATS):
        rows = rows_given(model, row, event, jax.random.fold_in(key, 1 + repeat) if repeat else key, count)
        breaks = broken_relations(model, rows)
        is_broken = np.any([np.zeros(count, bool), *breaks.values()], axis=0)
        kept = np.concatenate([kept, rows[~is_broken]])
        if len(kept) >= count:
            return kept[:count]
    raise TooRareError(f"rows would break {max(breaks, key=lambda each: breaks[each].sum())}, given the conditions")


def _require_signs(differences: Differences, row: np.ndarray) -> None:
    """Refuses cells that leave the last term of an exact sum negative, if its column never was."""
    for column, given, solved in zip(differences.columns, row, differences.completed(row[None])[0], strict=True):
        if np.isnan(given) and is_newly_negative(column, solved):
            raise TooRareError(f"its sum would make {column.name!r} negative, given the conditions")


def rows_given(model: Model, row: np.ndarray, event: Mapping[int, Any], key: Array, count: int) -> np.ndarray:
    """Samples in the user's columns, given one row and an event in those columns.

    What the circuit cannot take of the event, it meets by rejection, which is exact. Stranded cells take weights.
    """
    differences = Differences.of(model.circuit.variables)
    x = differences.completed(row[None])
    is_weighted = differences.stranded(x).any()
    related = differences.related
    tested = {at: own for at, own in event.items() if at in (related if is_weighted else differences.at)}
    others = {at: own for at, own in event.items() if at not in tested}
    if not count or not (is_weighted or tested):
        values = sample(*model, key, count, differences.variables_of(x)[0], event=others)
        return differences.columns_of(np.asarray(values, float), x)

    kept, size, num_cells = Draws(np.zeros((0, *x.shape)), np.zeros((0, 1)), np.zeros((0, 1), bool)), FIRST_DRAWS, 0
    widths = _suitable_widths(model, x, key, others) if is_weighted else spreads_of(model.circuit.variables)
    while num_cells < MOST_CELLS and (not len(kept.x) or kept.effective_count[0] < count):
        draws = Draws.given(model, x, jax.random.fold_in(key, num_cells), size, widths, others)
        fits = np.all(
            [draws.log_weight[:, 0] > -np.inf, *(_is_in(own, draws.x[:, 0, at]) for at, own in tested.items())], 0
        )
        kept = Draws(*(np.concatenate([old, new[fits]]) for old, new in zip(kept, draws, strict=True)))
        size, num_cells = min(4 * size, BLOCK_CELLS // x.size + 1), num_cells + size * x.size
        if num_cells >= PATIENT_CELLS and (not kept.is_usual.any() or kept.effective_count[0] >= count / 10):
            break
    if not len(kept.x) or kept.effective_count[0] < count / 10:
        raise TooRareError(f"too few of {num_cells // x.size:,} draws meet the conditions")
    rng = generator_from(key)
    chosen = rng.permutation(np.searchsorted(kept.weight[:, 0].cumsum(), (rng.random() + np.arange(count)) / count))
    # A draw may be chosen twice, so the columns that no difference reads are drawn again.
    settled = np.where(np.isin(np.arange(x.size), related), kept.x[chosen.clip(max=len(kept.x) - 1), 0], x)
    values = sample(*model, jax.random.fold_in(key, 1), evidence=differences.variables_of(settled), event=others)
    return differences.columns_of(np.asarray(values, float), settled)


def _suitable_widths(model: Model, x: np.ndarray, key: Array, event: Mapping[int, Any]) -> np.ndarray:
    """The widest variable is solved for, unless it then seldom lies on its grid and the difference does better.

    That is so for a fare in steps of 0.50, given a total that no usual surcharge leads to.
    """

    def worth(widths: np.ndarray) -> float:
        return float(Draws.given(model, x, key, FIRST_DRAWS, widths, event).effective_count[0])

    spreads, others = spreads_of(model.circuit.variables), widths_with_differences_first(model.circuit.variables)
    of_spreads = worth(spreads)
    return others if of_spreads < FEW_DRAWS and worth(others) > of_spreads else spreads


def _is_in(allowed: Any, cells: np.ndarray) -> np.ndarray:
    return (
        (allowed.low <= cells) & (cells <= allowed.high) if isinstance(allowed, Interval) else np.isin(cells, allowed)
    )
