"""What one channel of the training sequences holds: symbols, labels or readings."""

import numbers
from dataclasses import replace

import numpy as np

from jspn.columns.declarations import Declaration
from jspn.columns.training_data import TrainingData, training_data
from jspn.data.batch import Batch
from jspn.door.steps import encode_channel
from jspn.errors import DataError
from jspn.tables.column import column_of
from jspn.variables.variable import MAX_DOMAIN, Variable

MANY_SYMBOLS = 64  # a table of so many entries learns even readings well enough
FEW_LEVELS = 8  # so few distinct values are symbols, whatever their size
SMOOTH_STEPS = 0.8  # readings step less than so much as far as they would in a random order
# Two readings are as likely to be equal as to be neighbours. Among the characters of English, equal ones are over
# twice as likely, and among words far more so.
SMOOTH_COUNTS = 1.5
FEW_CELLS, ENOUGH_CELLS = 16, 64  # to suspect readings, and to be sure of them
CHANCE_REPEATS = 10  # so many equal pairs say nothing, in a short series


def described_channel(
    cells: np.ndarray, weight: np.ndarray, declared: Declaration, where: str, holds_labels: bool
) -> tuple[TrainingData, np.ndarray]:
    """What a channel is, and its cells as one vector of numbers.

    Args:
        cells: (sequences, steps) of numbers or objects.
        weight: The weight of each of those cells, as a vector.
        declared: What the user says that the channel is.
        where: What an error calls the channel.
        holds_labels: Whether the cells are from frames, whose numbers may be labels. Those of arrays are codes.
    """
    import pandas as pd

    column, has_declared_labels = cells.reshape(-1), bool(getattr(declared, "labels", None))
    if column.dtype == object and not has_declared_labels:
        is_missing = pd.isna(column)
        if all(isinstance(cell, numbers.Real) for cell in column[~is_missing]):
            column = np.where(is_missing, np.nan, column).astype(float)
        elif declared in (None, "categorical") and _are_characters(column[~is_missing]):
            labels = tuple(sorted(set(column[~is_missing]) - {""}))
            declared = Variable(None, "binary" if len(labels) == 2 else "categorical", labels=labels)
        elif declared is None and holds_labels:
            _refuse_dates(column, where)
    if column.dtype != object:
        needs_labels = declared == "categorical" and not _are_codes(column[~np.isnan(column)])
        if needs_labels and not holds_labels:
            raise DataError(
                f"the numbers of {where} are declared categorical, but those of an array or a list are codes, from 0. "
                "To make them labels, give each sequence as a pandas Series or a frame"
            )
        if holds_labels and (needs_labels or has_declared_labels):
            column = column.astype(object)
    if isinstance(declared, Variable):
        declared = replace(declared, channels=None)
        column = encode_channel(column, declared) if column.dtype == object else column
    if declared is None:
        declared = "categorical" if column.dtype == object else _inferred(column.reshape(cells.shape), where)
    data = training_data(Batch(column[:, None], weight), declared)
    return data, encode_channel(column, data.variables[0]) if column.dtype == object else column.astype(float)


def _are_characters(cells: np.ndarray) -> bool:
    """Whether the cells are characters, or text among which some is white space.

    A table would read those as numbers, or as blank.
    """
    if not all(isinstance(cell, str) for cell in cells):
        return False
    symbols = set(cells)
    return all(len(symbol) <= 1 for symbol in symbols) or any(symbol.isspace() for symbol in symbols)


def _refuse_dates(cells: np.ndarray, where: str) -> None:
    if column_of(list(cells), "rows").form.meaning in ("date", "day or month"):
        raise DataError(
            f"{where} holds dates. If they only say when each step was, make them the frame's index, or declare the "
            'column "ignore" with the variables option; if the states emit them, declare it "real"'
        )


def _are_codes(seen: np.ndarray) -> bool:
    return bool(((seen >= 0) & (seen < MAX_DOMAIN) & (seen == np.floor(seen))).all())


def _inferred(cells: np.ndarray, where: str) -> Declaration:
    """Whole numbers from 0 are symbols, unless they are readings. Other numbers are real."""
    seen = cells[~np.isnan(cells)]
    if not len(seen) or not _are_codes(seen):
        return "real"
    size = max(int(seen.max()) + 1, 2)
    if size <= MANY_SYMBOLS or not _lie_like_readings(cells, seen):
        return size
    num_levels = len(np.unique(seen))
    is_smooth = num_levels > FEW_LEVELS and _have_smooth_counts(seen)
    if is_smooth and len(seen) >= ENOUGH_CELLS:
        return "real"
    if not is_smooth and num_levels <= MANY_SYMBOLS:
        return size
    raise DataError(
        f'the whole numbers of {where} could be readings or symbols. For readings, pass variables="real", or a family '
        f"such as jspn.Poisson; for symbols, variables={size}"
    )


def _lie_like_readings(cells: np.ndarray, seen: np.ndarray) -> bool:
    """Readings start far from 0, or are near their neighbours in time. Codes of symbols seldom do either."""
    ordered = np.sort(seen)
    # Steps are measured in ranks, which a long tail of rare symbols cannot sway.
    ranks = np.where(np.isnan(cells), np.nan, ordered.searchsorted(cells) + ordered.searchsorted(cells, "right"))
    steps = abs(np.diff(ranks, axis=1))
    steps = steps[steps > 0]  # a symbol may well repeat
    shuffled = abs(np.diff(np.random.default_rng(0).permutation(ranks[~np.isnan(ranks)])))
    is_smooth = len(steps) >= ENOUGH_CELLS and steps.mean() < SMOOTH_STEPS * shuffled[shuffled > 0].mean()
    return bool(is_smooth or (len(seen) >= FEW_CELLS and seen.min() > seen.max() / 10))


def _have_smooth_counts(seen: np.ndarray) -> bool:
    """Whether each value is about as common as the next on their grid. A run of one value counts once."""
    values = (seen[np.append(True, np.diff(seen) != 0)] - seen.min()).astype(int)
    counts = np.bincount(values // np.gcd.reduce(values)).astype(float)
    equal_pairs, neighbouring_pairs = counts @ (counts - 1) / 2, counts[1:] @ counts[:-1] / 2
    return bool(equal_pairs <= SMOOTH_COUNTS * neighbouring_pairs + CHANCE_REPEATS)
