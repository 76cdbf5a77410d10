"""The sequences that `hmm` is given, as one table with a row for each step and a column for each channel."""

import numbers
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jspn.columns.declarations import Declaration, Declarations, by_position
from jspn.columns.training_data import TrainingData, training_data
from jspn.data.batch import Batch, Rows, as_batch
from jspn.data.checks import row_weights
from jspn.data.schema import Schema
from jspn.data.variables import MAX_DOMAIN, Variable
from jspn.errors import DataError
from jspn.tables.frames import as_pandas, is_frame
from jspn.tables.rows import as_numbers
from jspn.tables.sequences import Channels, are_strings, depth_of, is_list, stacked
from jspn.tables.table import Table

MANY_SYMBOLS, LONG_SERIES = 64, 10
SMOOTH_STEPS = 0.8  # readings step less than so much as far as they would in a random order


class TrainingSequences(NamedTuple):
    data: TrainingData  # with a variable for each channel
    cells: np.ndarray  # (sequences, steps, channels), as leaves see them but for offsets
    weight: np.ndarray  # (sequences,)
    channels: Channels

    @classmethod
    def of(cls, train: Rows, declared: Declarations) -> "TrainingSequences":
        x, weight = as_batch(train)
        cells, channels = _as_cells(x)
        if not cells.size:
            raise DataError(f"there are no sequences to learn from: their shape is {cells.shape}")
        weight, (_, length, count) = row_weights(weight, len(cells)), cells.shape
        columns = []
        for channel, own in enumerate(_declarations(declared, channels, length)):
            try:
                columns.append(
                    _channel(cells[..., channel], np.repeat(weight, length), own, channel if channels else None)
                )
            except DataError as error:
                if error.row is None:
                    raise
                row, position = divmod(error.row, length)
                place = f"position {position}" + f", channel {channel}" * bool(channels)
                raise DataError.at(row, place, str(error).partition(": ")[2]) from None
        variables = tuple(replace(data.variables[0], name=None) for data, _ in columns)
        values = np.stack([own for _, own in columns], axis=1)
        data = TrainingData(values, weight, variables, tuple(data.families[0] for data, _ in columns))
        coded = np.asarray(Schema(variables).binned(values)[0]) if data.is_adaptive.any() else values
        return cls(
            data.with_rows(values, np.repeat(weight, length)), coded.reshape(-1, length, count), weight, channels
        )


def _as_cells(x: Any) -> tuple[np.ndarray, Channels]:
    """(sequences, steps, channels) of numbers or objects."""
    if isinstance(x, Table) or is_frame(x):
        x = (x.to_frame() if isinstance(x, Table) else as_pandas(x)).to_numpy()
    elif isinstance(x, Array):
        x = np.asarray(x)
    if isinstance(x, str) or (is_list(x) and len(x) and are_strings(x)):
        return stacked([x] if isinstance(x, str) else list(x), ())[..., None], ()
    if (depth := depth_of(x)) not in (2, 3):
        raise DataError(
            f"hmm takes (sequences, steps) or (sequences, steps, channels), or a list of sequences, but this "
            f"has {depth} axes. Give one series as a list of one sequence: [series]"
        )
    first = next((each for each in x if len(each)), None)
    if first is None:
        return np.zeros((len(x), 0, 1)), ()
    channels: Channels = ()
    if depth == 3 and (isinstance(first, Table) or is_frame(first)):
        columns = list((first.to_frame() if isinstance(first, Table) else as_pandas(first)).columns)
        channels = tuple(name if isinstance(name, str) else None for name in columns)
    elif depth == 3:
        channels = (None,) * len(first[0])
    cells = stacked(list(x), channels)
    if depth == 2 and cells.shape[1] == 1 and len(cells) >= LONG_SERIES:
        warnings.warn(
            f"these are taken for {len(cells):,} sequences of one step each, which show no transition. If they are one "
            "series, give it as one row: x.T, or [x]",
            stacklevel=4,
        )
    return cells if channels else cells[..., None], channels


def _declarations(declared: Declarations, channels: Channels, length: int) -> list[Declaration]:
    count = len(channels) or 1
    if isinstance(declared, list | tuple) and len(declared) != count:
        if list(declared) == [*declared[:count]] * (len(declared) // count) and (
            len(declared) == length * count or isinstance(declared[0], Variable)
        ):  # as circuit.variables are
            return list(declared[:count])
        raise DataError(
            f"{len(declared)} variables are declared, but each step of these sequences has {count}. For several "
            "channels, give the data as (sequences, steps, channels)"
        )
    names = [name for name in channels if name is not None]
    return by_position(declared, names if len(names) == count else None, count)


def _channel(
    cells: np.ndarray, weight: np.ndarray, declared: Declaration, channel: int | None
) -> tuple[TrainingData, np.ndarray]:
    """What one channel is, and its cells as one column of numbers."""
    import pandas as pd

    column = cells.reshape(-1)
    if column.dtype == object:
        is_missing = pd.isna(column)
        if all(isinstance(cell, numbers.Real) for cell in column[~is_missing]) and not getattr(
            declared, "labels", None
        ):
            column = np.where(is_missing, np.nan, column).astype(float)
        elif declared in (None, "categorical") and _are_characters(column[~is_missing]):
            labels = tuple(sorted(set(column[~is_missing]) - {""}))
            declared = Variable(None, "binary" if len(labels) == 2 else "categorical", labels=labels)
    if column.dtype == object and isinstance(declared, Variable):
        column = as_numbers(column[:, None], [replace(declared, name=None, channels=())])[:, 0]
    if declared is None:
        declared = "categorical" if column.dtype == object else _inferred(column.reshape(cells.shape), channel)
    if isinstance(declared, Variable):
        declared = replace(declared, channels=None)
    data = training_data(Batch(column[:, None], weight), declared)
    return data, np.asarray(as_numbers(column[:, None], data.variables), float)[:, 0]


def _are_characters(cells: np.ndarray) -> bool:
    """Or any other text among which some is white space. A table would read those as numbers, or as blank."""
    if not all(isinstance(cell, str) for cell in cells):
        return False
    symbols = set(cells)
    return all(len(symbol) <= 1 for symbol in symbols) or any(symbol.isspace() for symbol in symbols)


def _inferred(cells: np.ndarray, channel: int | None) -> Declaration:
    """Whole numbers from 0 are symbols, and others real."""
    seen = cells[~np.isnan(cells)]
    if not len(seen) or not ((seen >= 0) & (seen < MAX_DOMAIN) & (seen == np.floor(seen))).all():
        return "real"
    size = max(int(seen.max()) + 1, 2)
    if size > MANY_SYMBOLS and _look_measured(cells, seen):
        warnings.warn(
            f"the whole numbers{'' if channel is None else f' of channel {channel}'} are taken for {size:,} unrelated "
            f'symbols, but they look like readings. If they are, pass variables="real", or a family such as '
            f"jspn.Poisson; if not, variables={size}",
            stacklevel=5,
        )
    return size


def _look_measured(cells: np.ndarray, seen: np.ndarray) -> bool:
    """Readings start far from 0, or are near their neighbours in time. Codes of symbols do neither."""
    steps = abs(np.diff(cells, axis=1))
    steps = steps[steps > 0]  # a symbol may well repeat
    shuffled = abs(np.diff(np.random.default_rng(0).permutation(seen)))
    is_smooth = len(steps) >= MANY_SYMBOLS and np.median(steps) < SMOOTH_STEPS * np.median(shuffled[shuffled > 0])
    return bool(is_smooth or (len(seen) >= MANY_SYMBOLS and seen.min() > seen.max() / 10))
