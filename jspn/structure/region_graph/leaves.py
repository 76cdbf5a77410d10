"""The first leaves of a region graph. A variable's units go from its low values to its high ones."""

from collections.abc import Callable

import numpy as np

from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.errors import DataError
from jspn.model.builder import Builder
from jspn.structure.region_graph.patches import shape_of
from jspn.variables.variable import column_name

ELSEWHERE = 0.1  # the share of a first leaf that is of the whole column, and not of its unit's range of values

Leaves = Callable[[tuple[int, ...]], list[np.ndarray]]  # adds a leaf for each variable of a region and each unit


def own_leaves(builder: Builder, data: TrainingData, num_units: int) -> Leaves:
    fitter = LeafFitter(data, 0.1 / num_units)
    return lambda columns: [_fitted(builder, fitter, column, data.x[:, [column]], num_units) for column in columns]


def tied_leaves(builder: Builder, data: TrainingData, num_units: int, channels: int) -> Leaves:
    """All pixels share the leaves of a channel. They are named ``leaf/UNIT``, or with several ``leaf/CHANNEL/UNIT``."""
    names = ["leaf"] if channels == 1 else [f"leaf/{channel}" for channel in range(channels)]
    named = _named_leaves(builder, data, num_units, channels)
    return lambda columns: [named(column, names[column % channels]) for column in columns]


def patch_leaves(builder: Builder, data: TrainingData, num_units: int, channels: int) -> Leaves:
    """Regions of one shape share a leaf for each place in that shape. They are named ``leaf/SHAPE/PLACE/UNIT``."""
    named, shapes = _named_leaves(builder, data, num_units, channels), dict[tuple[int, ...], int]()

    def leaves(columns: tuple[int, ...]) -> list[np.ndarray]:
        shape = shapes.setdefault(shape_of(columns), len(shapes))
        return [named(column, f"leaf/{shape}/{place}") for place, column in enumerate(columns)]

    return leaves


def _named_leaves(
    builder: Builder, data: TrainingData, num_units: int, channels: int
) -> Callable[[int, str], np.ndarray]:
    """Gives a function that adds a variable's leaves under a name. The first of a name start from their channel."""
    for channel in range(channels):
        _require_alike(data, range(channel, len(data.variables), channels))
    fitter, first = LeafFitter(data, 0.1 / num_units), dict[str, np.ndarray]()

    def leaves(column: int, name: str) -> np.ndarray:
        if name in first:
            return builder.copies(first[name], column)
        first[name] = _fitted(builder, fitter, column, data.x[:, column % channels :: channels], num_units)
        builder.ties.name(first[name], names := [f"{name}/{unit}" for unit in range(num_units)])
        builder.ties.pairs += names
        return first[name]

    return leaves


def _require_alike(data: TrainingData, columns: range) -> None:
    def kind(column: int) -> tuple[object, ...]:
        variable = data.variables[column]
        return data.families[column], variable.size, variable.labels, variable.codec.codebook

    if (odd := next((column for column in columns if kind(column) != kind(columns[0])), None)) is not None:
        first, other = (column_name(column, data.variables[column].name) for column in (columns[0], odd))
        raise DataError(
            f"the leaves of {first} and {other} cannot be tied, since they differ in kind or values; "
            "declare them alike with variables"
        )


def _fitted(builder: Builder, fitter: LeafFitter, column: int, cells: np.ndarray, num_units: int) -> np.ndarray:
    """Leaves of ``column``, from the cells of one or more columns."""
    is_seen = ~np.isnan(cells)
    values, which = np.unique(cells[is_seen], return_inverse=True)
    weight = np.bincount(which, np.broadcast_to(fitter.data.weight[:, None], cells.shape)[is_seen])
    cases = weight * _ranges(weight, num_units)
    if fitter.size[column]:
        return builder.tables(column, fitter.log_tables(values, cases, column))
    return np.array([builder.leaf(fitter.estimate(values, case, column)) for case in cases])


def _ranges(weight: np.ndarray, num_units: int) -> np.ndarray:
    """(units, values): how much each value counts for each unit.

    A value takes room by the root of its weight, so that a black background does not take half of the units.
    """
    if not len(weight):
        return np.zeros((num_units, 0))
    room = np.sqrt(weight) / np.sqrt(weight).sum()
    ends, units = np.cumsum(room), np.arange(num_units)[:, None] / num_units
    inside = np.maximum(np.minimum(ends, units + 1 / num_units) - np.maximum(ends - room, units), 0) / room
    return inside + ELSEWHERE * (inside @ weight)[:, None] / weight.sum()
