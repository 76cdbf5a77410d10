"""The compiled kernels for log f(x) and for the expected counts, which are also its gradient."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.axes import is_symbolic
from jspn.data.chunk import Chunk
from jspn.engine.indexing import varying_like
from jspn.engine.leaves.families import Needs
from jspn.engine.leaves.gaussians import GaussianLeaves
from jspn.engine.plan import Plan
from jspn.engine.pullback import with_pullback
from jspn.engine.statistics import Statistics
from jspn.engine.sweeps import ready, up, up_and_down
from jspn.model.compiled import compiled
from jspn.model.params import Params

FEW_ROWS = 2  # as under `vmap`, where a row and f(1) may have parameters to themselves
Inputs = tuple[Params, Array | None]  # what log f is differentiated in: the parameters, and cells that are floats


def _split(plan: Plan, params: Params, rows: Chunk) -> tuple[Inputs, tuple[Plan, Chunk]]:
    """The inputs, and the constants. Only parametric leaves and adaptive columns have a slope in their cells."""
    plan, params = ready(plan, params, rows)
    if not is_symbolic(count := rows.x.shape[0]) and count <= FEW_ROWS:
        plan = replace(
            plan,
            families=tuple(each.one_by_one() if isinstance(each, GaussianLeaves) else each for each in plan.families),
        )
    has_bins = rows.x.shape[1] > len(plan.size)
    has_slopes = (plan.families or has_bins) and not rows.encoded and jnp.issubdtype(rows.x.dtype, jnp.floating)
    x = varying_like(rows.x.astype(params.log_weights.dtype), params) if has_slopes else None
    return (params, x), (plan, lax.stop_gradient(rows))


def _with_cells(rows: Chunk, x: Array | None) -> Chunk:
    return rows if x is None else replace(rows, x=x)


def _each_value(inputs: Inputs, constants: tuple[Plan, Chunk]) -> Array:
    (params, x), (plan, rows) = inputs, constants
    return up(plan, params, _with_cells(rows, x))[0]


def _pull_back(inputs: Inputs, constants: tuple[Plan, Chunk], cotangent: Array) -> Inputs:
    """The gradient of Σ cotangent · log f(x) is the expected counts of rows with those weights."""
    (params, x), (plan, rows) = inputs, constants
    weighted = replace(_with_cells(rows, x), weight=cotangent)
    statistics, _, slopes = up_and_down(plan, params, weighted, "gradient", with_slopes=x is not None)
    return statistics.gradient, slopes


_values = with_pullback(_each_value, _pull_back)


@jax.custom_jvp
def _total(inputs: Inputs, weight: Array, constants: tuple[Plan, Chunk]) -> Array:
    (params, x), (plan, rows) = inputs, constants
    return up(plan, params, replace(_with_cells(rows, x), weight=weight))[1]


@_total.defjvp
def _total_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The total is one number, so one sweep gives it and its whole gradient, for either mode."""
    (params, x), weight, (plan, rows) = primals
    weighted = replace(_with_cells(rows, x), weight=weight)
    statistics, values, slopes = up_and_down(plan, params, weighted, "gradient", with_slopes=x is not None)
    gradient = (statistics.gradient, slopes), jnp.where(values == -jnp.inf, 0, values)
    parts = jax.tree.map(lambda slope, change: (slope * change).sum(), gradient, tangents[:2])
    return statistics.log_value, jax.tree.reduce(jnp.add, parts)


@compiled(effort=1)
def log_values(plan: Plan, params: Params, rows: Chunk) -> Array:
    """log f(x) of each row."""
    return (_each_value if plan.is_standard else _values)(*_split(plan, params, rows))  # small work is never traced


def total_log_value(plan: Plan, params: Params, rows: Chunk) -> tuple[Any, Any]:
    """Σ weight · log f(x), and Σ weight. For small work, NumPy adds them up, which saves compiling a pass."""
    if not plan.is_standard:
        return _total_log_value(plan, params, rows)
    values, weight = np.asarray(log_values(plan, params, rows), float), np.asarray(rows.weight, float)
    return weight @ np.where(weight == 0, 0, values), weight.sum()


@compiled()
def _total_log_value(plan: Plan, params: Params, rows: Chunk) -> tuple[Array, Array]:
    inputs, constants = _split(plan, params, rows)
    weight = rows.weight.astype(inputs[0].log_weights.dtype)
    return _total(inputs, varying_like(weight, inputs), constants), weight.sum()


def _statistics(needs: Needs) -> Callable[[Plan, Params, Chunk], Statistics]:
    def statistics(plan: Plan, params: Params, rows: Chunk) -> Statistics:
        result = up_and_down(*ready(plan, params, rows), rows, needs)[0]
        return result._replace(counts=plan.circuit_weights(result.counts, len(params.log_weights)))

    return compiled()(statistics)


statistics = _statistics("both")
_PARTIAL = {"gradient": _statistics("gradient"), "sums": _statistics("sums")}


def statistics_for(needs: Needs, does_it_matter: bool) -> Callable[[Plan, Params, Chunk], Statistics]:
    """Without parametric leaves or ties, all needs share one compiled pass."""
    return _PARTIAL[needs] if does_it_matter and needs != "both" else statistics
