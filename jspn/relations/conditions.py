"""Samples in the user's columns, under conditions on any of them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jspn.data.differences import Differences
from jspn.errors import DataError
from jspn.model.params import Model
from jspn.queries.intervals import Interval
from jspn.queries.sampling import sample
from jspn.relations.weighted_draws import BLOCK_CELLS, Draws, generator_from

MOST_CELLS = 2**26  # that are drawn for one request


class TooRareError(DataError):
    """The conditions may be possible, but draws hardly ever meet them."""


def rows_given(model: Model, row: np.ndarray, event: Mapping[int, Any], key: Array, count: int) -> np.ndarray:
    """Samples in the user's columns, given one row and an event in those columns.

    What the circuit cannot take of the event, it meets by rejection, which is exact. Stranded cells take weights.
    """
    differences = Differences.of(model.circuit.variables)
    x = differences.completed(row[None])
    is_weighted = differences.stranded(x).any()
    related = {
        *differences.at,
        *differences.positions([name for each in differences.at.values() for name in each.operands]),
    }
    tested = {at: own for at, own in event.items() if at in (related if is_weighted else differences.at)}
    others = {at: own for at, own in event.items() if at not in tested}
    if not count or not (is_weighted or tested):
        values = sample(*model, key, count, differences.variables_of(x)[0], event=others)
        return differences.columns_of(np.asarray(values, float), x)

    kept, size, num_cells = Draws(np.zeros((0, *x.shape)), np.zeros((0, 1)), np.zeros((0, 1), bool)), 4096, 0
    while num_cells < MOST_CELLS and (not len(kept.x) or kept.effective_count[0] < count):
        draws = Draws.given(model, x, jax.random.fold_in(key, num_cells), size, others)
        fits = np.all(
            [draws.log_weight[:, 0] > -np.inf, *(_is_in(own, draws.x[:, 0, at]) for at, own in tested.items())], 0
        )
        kept = Draws(*(np.concatenate([old, new[fits]]) for old, new in zip(kept, draws, strict=True)))
        size, num_cells = min(4 * size, BLOCK_CELLS // x.size + 1), num_cells + size * x.size
    if not len(kept.x) or kept.effective_count[0] < count / 10:
        raise TooRareError(f"too few of {num_cells // x.size:,} draws meet the conditions")
    rng = generator_from(key)
    chosen = rng.permutation(np.searchsorted(kept.weight[:, 0].cumsum(), (rng.random() + np.arange(count)) / count))
    # A draw may be chosen twice, so the columns that no difference reads are drawn again.
    settled = np.where(np.isin(np.arange(x.size), list(related)), kept.x[chosen.clip(max=len(kept.x) - 1), 0], x)
    values = sample(*model, jax.random.fold_in(key, 1), evidence=differences.variables_of(settled), event=others)
    return differences.columns_of(np.asarray(values, float), settled)


def _is_in(allowed: Any, cells: np.ndarray) -> np.ndarray:
    return (
        (allowed.low <= cells) & (cells <= allowed.high) if isinstance(allowed, Interval) else np.isin(cells, allowed)
    )
