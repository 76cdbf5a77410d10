"""The sequences that `hmm` is given, as one table with a row for each step and a column for each channel."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jspn.columns.declarations import Declaration, Declarations, by_position
from jspn.columns.training_data import ONLY_BY_NAME, TrainingData
from jspn.data.batch import Rows, as_batch
from jspn.data.schema import Schema
from jspn.door.checks import row_weights
from jspn.door.sequences import (
    Channels,
    are_numbered,
    are_strings,
    depth_of,
    frame_of,
    holds_labels,
    is_list,
    is_table,
    stacked,
)
from jspn.door.steps import errors_at_steps
from jspn.errors import DataError
from jspn.sequences.training_channels import described_channel
from jspn.tables.matching import some
from jspn.variables.variable import Variable


class TrainingSequences(NamedTuple):
    data: TrainingData  # with a variable for each channel
    cells: np.ndarray  # (sequences, steps, channels), as leaves see them but for offsets
    weight: np.ndarray  # (sequences,)
    channels: Channels

    @classmethod
    def of(cls, train: Rows, declared: Declarations, length: int | None) -> "TrainingSequences":
        """``length`` is the one that the user asked for, if any."""
        x, weight = as_batch(train)
        sequences = _as_sequences(x, is_one_step=length == 1)
        first = next((each for each in sequences if len(each)), None)
        if first is None:
            raise DataError("there are no sequences to learn from, or none has a step")
        channels = _channels_of(first)
        kinds = _declarations(declared, channels, max(map(len, sequences)))
        kinds = _with_categories(kinds, first)
        cells, kept = stacked(sequences, channels), _kept(kinds, channels)
        if not cells.size:
            raise DataError(f"there are no sequences to learn from: their shape is {cells.shape}")
        cells, weight = cells if channels else cells[..., None], row_weights(weight, len(cells))
        length, count = cells.shape[1], len(kept)

        def described(channel: int) -> tuple[TrainingData, np.ndarray]:
            where = f"channel {channels[channel] or channel!r}" if channels else "these sequences"
            suffix = f", {where}" if channels else ""
            with errors_at_steps(length, lambda position: f"position {position}{suffix}"):
                of_steps = np.repeat(weight, length)
                return described_channel(cells[..., channel], of_steps, kinds[channel], where, holds_labels(first))

        columns = list(map(described, kept))
        channels = tuple(channels[channel] for channel in kept) if channels else ()
        variables = tuple(replace(data.variables[0], name=None) for data, _ in columns)
        values = np.stack([own for _, own in columns], axis=1)
        data = TrainingData(values, weight, variables, tuple(data.families[0] for data, _ in columns))
        schema = Schema(variables)
        coded = np.asarray(schema.encoded(values)[0]) if schema.codebooks else values
        return cls(
            data.with_rows(values, np.repeat(weight, length)), coded.reshape(-1, length, count), weight, channels
        )


def _as_sequences(x: Any, is_one_step: bool) -> list[Any]:
    """The list of the sequences that the user means. ``is_one_step`` says that each is known to have one step."""
    if isinstance(x, str):
        return [x]
    if is_table(x):
        return [_as_one_series(frame_of(x))]
    x = np.asarray(x) if isinstance(x, Array) else x
    if str(getattr(x, "dtype", None)) == "category":
        return [x]
    if is_list(x) and len(x) and are_strings(x):
        if not isinstance(x, list | tuple) and _repeat(x):
            raise DataError(
                f"this column repeats a few strings, such as {str(next(iter(x)))!r}. If they are the labels of one "
                "series, pass [column]; if each is a sequence of characters, list(column)"
            )
        return list(x)
    _refuse_texts_that_look_like_labels(x)
    depth = depth_of(x)
    if depth not in (1, 2, 3):
        raise DataError(
            f"hmm takes one series, (sequences, steps), (sequences, steps, channels) or a list of sequences, but this "
            f"{type(x).__name__} has {depth} axes"
        )
    if depth == 2 and len(x) > 1 and not is_one_step and all(np.shape(each) == (1,) for each in x):
        if is_list(x):
            raise DataError(
                f"these are {len(x):,} sequences of one step each, which show no transition. If they are one series, "
                "pass [x]; if not, length=1"
            )
        return [x[:, 0]]
    return [x] if depth == 1 and not any(map(is_list, x)) else list(x)


def _repeat(strings: Any) -> bool:
    """Whether strings recur as labels do, and texts seldom do."""
    return len(set(strings)) <= len(strings) / 2


def _refuse_texts_that_look_like_labels(x: Any) -> None:
    """Texts with a gap among them, and texts as bytes, would each be taken for one label of a series."""
    import pandas as pd

    if not isinstance(x, list | tuple) and not (getattr(x, "ndim", 0) == 1 and getattr(x.dtype, "kind", "") == "O"):
        return
    cells = [cell for cell in x if not (pd.api.types.is_scalar(cell) and pd.isna(cell))]
    if cells and all(isinstance(cell, bytes) for cell in cells):
        raise DataError("these sequences are bytes. For characters, decode each; for their codes, make each a list")
    if are_strings(cells) and not _repeat(cells):
        raise DataError(
            "some of these strings are missing. If each is a sequence of characters, leave those out; if they are the "
            "labels of one series, pass [x]"
        )


def _as_one_series(frame: Any) -> Any:
    """A frame's rows are steps, unless its columns look like steps too."""
    if frame.shape[1] > 1 and are_numbered(frame.columns):
        raise DataError(
            f"the columns of this frame, {some(list(frame.columns))}, could be channels or steps. If it is one series, "
            "pass [frame]; if each row is a sequence, frame.to_numpy()"
        )
    return frame


def _channels_of(sequence: Any) -> Channels:
    if is_table(sequence):
        return tuple(name if isinstance(name, str) else None for name in frame_of(sequence).columns)
    return (None,) * len(sequence[0]) if depth_of(sequence) == 2 else ()


def _with_categories(declared: list[Declaration], sequence: Any) -> list[Declaration]:
    """A column whose type is a category is declared by that, even if its categories are numbers."""
    if not holds_labels(sequence):
        return declared
    types = frame_of(sequence if is_table(sequence) else sequence.to_frame()).dtypes
    return [
        "categorical" if own is None and dtype == "category" else own
        for own, dtype in zip(declared, types, strict=True)
    ]


def _kept(declared: list[Declaration], channels: Channels) -> list[int]:
    """The channels that are not declared to be ignored."""
    kept = [channel for channel, own in enumerate(declared) if own != "ignore"]
    if len(kept) < len(declared) and (not channels or None in channels):
        raise DataError(ONLY_BY_NAME)
    if not kept:
        raise DataError("no column is left to model")
    return kept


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
