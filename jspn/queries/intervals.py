"""An event as users give it, and as intervals of numbers."""

import datetime as dt
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspn.arrays import AnyArray, array_module
from jspn.data.codes import listed_values
from jspn.door.rows import as_numbers
from jspn.door.tracing import on_host
from jspn.errors import DataError
from jspn.graph.size import require_memory
from jspn.model.circuit import Circuit
from jspn.model.params import default_float
from jspn.queries.restriction import Restriction
from jspn.tables.seconds import instants, wall_clock
from jspn.variables.forms import DAY
from jspn.variables.variable import Variable, column_name

EVERYTHING = np.array([[-np.inf], [np.inf]])


class Interval(NamedTuple):
    """The values with low ≤ x ≤ high, for `event_log_prob` and `sample`. A day as the end includes that day.

    >>> jspn.Interval(high=2.5)
    Interval(low=-inf, high=2.5)
    """

    low: Any = -math.inf
    high: Any = math.inf


class Event(NamedTuple):
    intervals: dict[int, AnyArray]  # for each of its variables a union of disjoint ones, as (2, intervals)
    restriction: Restriction

    @classmethod
    def of(cls, circuit: Circuit, event: Mapping[Any, Any]) -> "Event":
        schema, intervals = circuit.schema, {}
        for key, value in event.items():
            index = schema.positions(key)[0]
            intervals[index] = _intervals(circuit, index, on_host(value))
        if len(intervals) < len(event):
            raise DataError("the event names one variable twice")
        inside: list[AnyArray] = [np.zeros(0)]
        for index, codebook in schema.codebooks.items():
            own = intervals.get(index, EVERYTHING)
            inside += [codebook.shares_within(own).sum(0), _holds(own, listed_values(schema, index))]
        centred = {
            index: own - schema.offset[index] for index, own in intervals.items() if index not in schema.codebooks
        }
        low, high = _padded(len(schema), centred)
        xp = array_module(intervals)
        return cls(intervals, Restriction(low, high, xp.concatenate([each.astype(default_float()) for each in inside])))

    def agrees(self, cells: AnyArray) -> AnyArray:
        """Whether the observed cells of each row lie in the event."""
        xp = array_module(cells, self.intervals)
        holds = [xp.isnan(cells[:, index]) | _holds(own, cells[:, index]) for index, own in self.intervals.items()]
        return xp.stack([xp.ones(cells.shape[0], bool), *holds]).all(0)


def _holds(intervals: AnyArray, values: AnyArray) -> AnyArray:
    """The bounds are rounded as the values are, so that a value on a bound stays there."""
    dtype = array_module(intervals, values).result_type(values, 1.0)
    (low, high), values = intervals.astype(dtype)[..., None], values.astype(dtype)[None]
    return ((low <= values) & (values <= high)).any(0)


def _padded(num_variables: int, intervals: dict[int, AnyArray]) -> AnyArray:
    """(2, variables, intervals), padded with empty intervals. Other variables may have any value."""
    most = max((own.shape[1] for own in intervals.values()), default=1) or 1
    bounds: Any = np.broadcast_to(EVERYTHING[::-1, None], (2, num_variables, most)).copy()
    bounds[:, np.setdiff1d(np.arange(num_variables), list(intervals)), 0] = EVERYTHING
    for index, own in intervals.items():
        if array_module(own, bounds) is jnp:
            bounds = jnp.asarray(bounds).at[:, index, : own.shape[1]].set(own)
        else:
            bounds[:, index, : own.shape[1]] = own
    return bounds


def _number(bound: Any, variable: Variable) -> Any:
    if not isinstance(bound, str | dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64):
        return bound
    try:
        return float(as_numbers(np.array([[bound]], object), [variable])[0, 0])
    except DataError as error:
        raise DataError(f"{column_name(0, variable.name)}: {str(error).partition(': ')[2].partition(';')[0]}") from None


def through_its_day(end: Any, seconds: Any, variable: Variable) -> Any:
    """The ``seconds`` of an end, or if that was given as a day among finer moments, those of the day's last one."""
    form = variable.form
    is_text = isinstance(end, str) and not re.search(r"\d:\d|\dT\d|\d ?[ap]m", end, re.I)
    is_day = is_text or type(end) is dt.date or getattr(end, "dtype", None) == "M8[D]"
    if not is_day or form is None or form.meaning != "date" or form.step == DAY or variable.labels is not None:
        return seconds
    next_midnight = instants(wall_clock(np.array([seconds]), form.zone) + DAY, form.zone)  # clocks may change
    return float(next_midnight[0]) - (form.step or 1e-6)


def _intervals(circuit: Circuit, index: int, value: Any) -> AnyArray:
    """Lower and upper bounds, as (2, intervals)."""
    variable = circuit.variables[index]
    where, xp = column_name(index, variable.name), array_module(value)
    if isinstance(value, Interval):
        low, high = (_number(bound, variable) for bound in value)
        value = Interval(low, through_its_day(value.high, high, variable))
        if np.ndim(value.low) or np.ndim(value.high) or (xp is np and not value.low <= value.high):
            raise DataError(
                f"{where}: an Interval needs two numbers with low ≤ high, not {value}; use jax.vmap for many"
            )
        low, high = value
        is_any = variable.kind == "real" or variable.codec.codebook is not None
        return xp.array([[low], [high]] if is_any else [[xp.ceil(low)], [xp.floor(high)]], float)
    if variable.coded.kind == "real" or isinstance(value, tuple):
        raise DataError(f"{where}: give a range as jspn.Interval(low, high), and discrete values as a list or a set")
    if isinstance(value, range):
        require_memory(
            f"{where}: a list of {value}, unlike an Interval,", 40 * ((value.stop - value.start) // value.step)
        )
    values = list(value) if isinstance(value, set | frozenset | range) else value
    if variable.codec.codebook is not None:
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
