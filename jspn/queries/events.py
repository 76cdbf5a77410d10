"""The probability that variables lie in intervals or sets."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.data.variables import column_name
from jspn.derivatives import safe_log, safe_logsumexp
from jspn.engine.indexing import take
from jspn.engine.leaves.families import each_cell
from jspn.engine.plan import Plan, Weights
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params
from jspn.queries.evidence import ask
from jspn.queries.likelihood import PerRow, log_ratio
from jspn.tables.rows import as_numbers


class Interval(NamedTuple):
    """The values with low ≤ x ≤ high, for `event_log_prob`.

    >>> jspn.Interval(high=2.5)
    Interval(low=-inf, high=2.5)
    """

    low: Any = -math.inf
    high: Any = math.inf


def event_log_prob(circuit: Circuit, params: Params, event: Mapping[Any, Any], evidence: Rows | None = None) -> PerRow:
    """log P(event | evidence), as (rows,), or a scalar for no evidence or one row.

    ``event`` maps variables, by position or name, to an `Interval`, or for a discrete variable to
    a value or a list or set of values or labels. It holds where all of them do.

    >>> model = jspn.build(jspn.Product([jspn.Gaussian(0, 0, 1), jspn.Categorical(1, [0.2, 0.3, 0.5])]))
    >>> print(f"{np.exp(jspn.event_log_prob(*model, {0: jspn.Interval(low=0), 1: {1, 2}})):.2f}")
    0.40
    """
    parts = {
        circuit.schema.positions(key)[0]: _intervals(circuit, circuit.schema.positions(key)[0], value)
        for key, value in event.items()
    }
    if len(parts) < len(event):
        raise DataError("the event names one variable twice")
    # Each variable has a union of disjoint intervals, padded with empty ones.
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
    return jax.device_put(ask(circuit, params, evidence, _event, result))


def _intervals(circuit: Circuit, index: int, value: Any) -> Any:
    """Lower and upper bounds, as (2, intervals)."""
    variable = circuit.variables[index]
    where, xp = column_name(index, variable.name), jnp if has_tracers(value) else np
    if isinstance(value, Interval):
        if np.ndim(value.low) or np.ndim(value.high) or (xp is np and not value.low <= value.high):
            raise DataError(
                f"{where}: an Interval needs two numbers with low ≤ high, not {value}; use jax.vmap for many"
            )
        low, high = value.low - variable.offset, value.high - variable.offset
        return xp.array([[low], [high]] if variable.kind == "real" else [[xp.ceil(low)], [xp.floor(high)]])
    if variable.kind == "real" or isinstance(value, tuple):
        raise DataError(f"{where}: give a range as jspn.Interval(low, high), and discrete values as a list or a set")
    values = list(value) if isinstance(value, set | frozenset | range) else value
    if xp is np and np.size(values):
        values = as_numbers(np.reshape(np.array(values, object if variable.labels else None), (-1, 1)), [variable])
        outside = ~((values >= 0) & (values < (variable.size or np.inf)) & (values == np.floor(values)))
        if outside.any():
            raise DataError(f"{where}: {values[outside][0]:g} is outside the domain, which is {variable.domain}")
    values = xp.sort(xp.asarray(values, float).ravel())
    is_repeat = xp.diff(values, prepend=-np.inf) == 0
    return xp.stack([xp.ceil(values), xp.where(is_repeat, -np.inf, xp.floor(values))])


@compiled()
def _event(plan: Plan, params: Params, rows: Chunk, bounds: Array) -> Any:
    """Each leaf at a missing cell gives its mass within the event, instead of all its mass."""
    plan, params = ready(plan, params, rows)
    dtype = params.log_weights.dtype
    low, high = jnp.pad(bounds.astype(dtype), ((0, 0), (0, len(plan.size) - bounds.shape[1]), (0, 0)))  # padding is 0

    def holds(variable: Array, x: Array) -> Array:
        x = x.reshape(len(variable), 1, -1).astype(dtype)
        return ((take(low, variable)[..., None] <= x) & (x <= take(high, variable)[..., None])).any(1)

    tilt = safe_log(plan.tables.expect(params.log_weights, lambda *entry: holds(*entry)[:, 0].astype(dtype)))
    for each in plan.families:
        p = each.numbers(params.leaves, dtype)
        ends = jnp.stack(
            [take(low, each.variable) - int(each.family.kind == "count"), take(high, each.variable)], axis=1
        )
        finite = jnp.where(jnp.isinf(ends), 0, ends).reshape(len(ends), -1)
        below, above = (tail.reshape(ends.shape) for tail in each_cell(each.family.log_tails, p, finite))
        below = jnp.where(jnp.isinf(ends), jnp.minimum(ends, 0), below)
        above = jnp.where(jnp.isinf(ends), jnp.minimum(-ends, 0), above)
        # The difference of the two smaller tails keeps its digits.
        is_low = below[:, 0] < above[:, 0]
        outer, inner = jnp.where(is_low, below[:, 1], above[:, 0]), jnp.where(is_low, below[:, 0], above[:, 1])
        has_mass = (ends[:, 0] < ends[:, 1]) & (inner < outer)
        mass = jnp.where(has_mass, outer + safe_log(-jnp.expm1(jnp.where(has_mass, inner - outer, -1))), -jnp.inf)
        tilt = tilt.at[each.node].set(safe_logsumexp(mass, axis=1))

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        joint, marginal = (ascend(plan, weights, tile, tilt=each).root for each in (tilt, None))
        agrees = (jnp.isnan(tile.x) | holds(jnp.arange(len(tile.x)), tile.x)).all(0)
        log_p = log_ratio(jnp.where(agrees, joint, -jnp.inf), marginal)
        return jnp.where(log_p > 0, 0, log_p), marginal

    return each_row(plan, params, rows, visit, bounds)
