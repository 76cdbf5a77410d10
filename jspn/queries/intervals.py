"""An event as users give it, and as intervals of numbers."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspn.data.bins import Bins
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError
from jspn.graph.size import require_memory
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.queries.over_bins import OverBins
from jspn.queries.restriction import Bounds
from jspn.tables.rows import as_numbers


class Interval(NamedTuple):
    """The values with low ≤ x ≤ high, for `event_log_prob` and `sample`.

    >>> jspn.Interval(high=2.5)
    Interval(low=-inf, high=2.5)
    """

    low: Any = -math.inf
    high: Any = math.inf


class Event(NamedTuple):
    bounds: Bounds
    of_adaptive: dict[int, Any]  # the intervals of those columns, as (2, intervals); kernels see only their bins

    @classmethod
    def of(cls, circuit: Circuit, event: Mapping[Any, Any]) -> "Event":
        parts = {
            circuit.schema.positions(key)[0]: _intervals(circuit, circuit.schema.positions(key)[0], value)
            for key, value in event.items()
        }
        if len(parts) < len(event):
            raise DataError("the event names one variable twice")
        bins = circuit.schema.bins
        of_adaptive = {index: parts.pop(index) for index in list(parts) if index in bins}
        inside = {index: shares_within(bins[index], part)[1].sum(0) for index, part in of_adaptive.items()}
        return cls(Bounds(_padded(circuit, parts), OverBins.of(circuit, inside)), of_adaptive)

    def agrees(self, rows: Any) -> Any:
        """Whether the observed cells of adaptive columns lie in the event."""
        xp: Any = jnp if has_tracers(rows, self.of_adaptive) else np
        result = xp.ones(rows.shape[:-1], bool)
        for index, part in self.of_adaptive.items():
            cells = rows[..., index]
            inside = [(low <= cells) & (cells <= high) for low, high in part.T.astype(xp.result_type(cells, 1.0))]
            result &= xp.stack([xp.isnan(cells), *inside]).any(0)
        return result


def shares_within(bins: Bins, intervals: Any) -> tuple[Any, Any]:
    """Of each bin, the shares below and within each interval, as (intervals, bins)."""
    xp: Any = jnp if has_tracers(intervals) else np
    below = xp.array([bins.shares_below(low, inclusive=False) for low in intervals[0]]).reshape(-1, bins.size)
    up_to = xp.array([bins.shares_below(high, inclusive=True) for high in intervals[1]]).reshape(-1, bins.size)
    return below, xp.maximum(up_to - below, 0)


def _padded(circuit: Circuit, parts: dict[int, Any]) -> Any:
    """(2, variables, intervals): each variable has a union of disjoint intervals, padded with empty ones."""
    most = max((part.shape[1] for part in parts.values()), default=1) or 1
    bounds = np.full((2, circuit.num_variables, most), np.inf)
    bounds[1], bounds[:, :, 0] = -np.inf, np.array([[-np.inf], [np.inf]])
    bounds[:, list(parts), 0] = np.array([[np.inf], [-np.inf]])
    result: Any = jnp.asarray(bounds) if has_tracers(parts) else bounds
    for index, part in parts.items():
        if has_tracers(parts):
            result = result.at[:, index, : part.shape[1]].set(part)
        else:
            result[:, index, : part.shape[1]] = part
    return result


def _number(bound: Any, variable: Variable) -> Any:
    if not isinstance(bound, str | dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64):
        return bound
    try:
        return float(as_numbers(np.array([[bound]], object), [variable])[0, 0])
    except DataError as error:
        raise DataError(f"{column_name(0, variable.name)}: {str(error).partition(': ')[2].partition(';')[0]}") from None


def _intervals(circuit: Circuit, index: int, value: Any) -> Any:
    """Lower and upper bounds, as (2, intervals)."""
    variable = circuit.variables[index]
    where, xp = column_name(index, variable.name), jnp if has_tracers(value) else np
    if isinstance(value, Interval):
        value = Interval(*(_number(bound, variable) for bound in value))
        if np.ndim(value.low) or np.ndim(value.high) or (xp is np and not value.low <= value.high):
            raise DataError(
                f"{where}: an Interval needs two numbers with low ≤ high, not {value}; use jax.vmap for many"
            )
        low, high = value.low - variable.offset, value.high - variable.offset
        is_any = variable.kind == "real" or variable.bins is not None
        return xp.array([[low], [high]] if is_any else [[xp.ceil(low)], [xp.floor(high)]])
    if variable.coded.kind == "real" or isinstance(value, tuple):
        raise DataError(f"{where}: give a range as jspn.Interval(low, high), and discrete values as a list or a set")
    if isinstance(value, range):
        require_memory(
            f"{where}: a list of {value}, unlike an Interval,", 40 * ((value.stop - value.start) // value.step)
        )
    values = list(value) if isinstance(value, set | frozenset | range) else value
    if variable.bins is not None:
        if xp is np:
            values = [_number(each, variable) for each in np.ravel(np.array(values, object))]
        values = xp.sort(xp.asarray(values, float).ravel())
        return xp.stack([values, xp.where(xp.diff(values, prepend=-np.inf) == 0, -np.inf, values)])
    if xp is np and np.size(values):
        values = as_numbers(np.reshape(np.array(values, object if variable.labels else None), (-1, 1)), [variable])
        outside = ~((values >= 0) & (values < (variable.size or np.inf)) & (values == np.floor(values)))
        if outside.any():
            raise DataError(f"{where}: {values[outside][0]:g} is outside the domain, which is {variable.domain}")
    values = xp.sort(xp.asarray(values, float).ravel())
    is_repeat = xp.diff(values, prepend=-np.inf) == 0
    return xp.stack([xp.ceil(values), xp.where(is_repeat, -np.inf, xp.floor(values))])
