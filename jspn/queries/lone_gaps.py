"""The most probable value of a *lone gap*: a cell that is the only one of its row that is not observed.

Its posterior is a mixture of its variable's leaves, weighted by their flows. So one pass up and down gives the
value itself, where max-product gives only that of the best induced tree.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jspn.data.axes import is_symbolic
from jspn.data.evidence import Evidence
from jspn.derivatives import quotient
from jspn.engine.indexing import only_if, take
from jspn.engine.operations import flows, values
from jspn.engine.posterior import Posterior
from jspn.graph.ragged import ranges
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.model.segments import UNCHECKED
from jspn.planner.program import Program
from jspn.planner.sizes import power_of_two_in
from jspn.queries.mixture_modes import MOST_CANDIDATES, Components, mode_of_mixture
from jspn.runtime.each_row import each_row
from jspn.runtime.programs import program_of
from jspn.tables.observations import Observations
from jspn.tracing import AnyArray, array_module, compiled, has_tracers, is_tracing, varying_like

# A pass takes as many rows as keep its arrays within so many numbers, but no more than repay reading the parameters.
NUMBERS_IN_A_PASS, MOST_ROWS = 2**23, 256
MOST_LISTED = 1024  # of a bounded count, all values up to here are compared
SUMMIT = 1e-2  # a mode is a smooth summit if Newton's method would move it by less, in units of the summit's width

# For each family, (variables, most leaves of a variable): their positions in its layer, with −1 for padding.
LeavesByVariable = tuple[AnyArray, ...]


def with_modes_of_lone_gaps(circuit: Circuit, params: Params, rows: Observations, codes: AnyArray) -> AnyArray:
    """``codes``, which are (rows, variables) as the engine has them, with the most probable one in each lone gap."""
    if has_tracers(rows.cells):
        is_gap = jnp.isnan(rows.cells)
        is_lone = is_gap & (is_gap.sum(1, keepdims=True) == 1)
        return jnp.where(is_lone & ~jnp.isnan(codes), _modes_of(circuit, params, rows)[:, None], codes)

    is_gap = np.isnan(cells := np.asarray(rows.cells))
    chosen = np.flatnonzero(np.count_nonzero(is_gap, axis=1) == 1)
    if not len(chosen):
        return codes
    logs = None if rows.log_likelihoods is None else rows.log_likelihoods[chosen]
    modes = _modes_of(circuit, params, Observations(cells[chosen], None, logs, chosen.shape))
    gaps = chosen, is_gap[chosen].argmax(1)
    if array_module(codes, modes) is jnp:  # an impossible row keeps its NaN
        return jnp.asarray(codes).at[gaps].set(jnp.where(jnp.isnan(codes[gaps]), jnp.nan, modes))
    codes = np.array(codes)
    codes[gaps] = modes
    return codes


def _modes_of(circuit: Circuit, params: Params, rows: Observations) -> AnyArray:
    """(rows,): the code of each row's lone gap. It means nothing for a traced row that has none."""
    program = program_of(circuit, is_soft := rows.log_likelihoods is not None)
    by_variable = circuit.derived(("leaves by variable", is_soft), lambda: _leaves_by_variable(program))
    if not has_tracers(rows.cells):  # to search among parametric leaves takes long to compile, and is often not needed
        has_gap = np.isnan(rows.cells).any(0)
        by_variable = by_variable if any((each[has_gap] >= 0).any() for each in by_variable) else ()
    if is_tracing(params, rows):
        return each_row(_traced_modes, circuit, params, rows, by_variable)
    return each_row(_modes, circuit, params, rows, by_variable, batch=_rows_in_a_pass(program, params, by_variable))


def _leaves_by_variable(program: Program) -> LeavesByVariable:
    tables = []
    for layer in program.families:
        variable = np.asarray(layer.variable)
        counts, order = np.bincount(variable, minlength=program.num_variables), np.argsort(variable, kind="stable")
        tables.append(np.full((len(counts), counts.max()), -1, np.int32))
        tables[-1][variable[order], ranges(np.zeros_like(counts), counts)] = order
    return tuple(tables)


@compiled()
def _modes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Array:
    return flows(program, params, evidence, Partial(_modes_of_posterior, by_variable)).answers


@compiled()
def _traced_modes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Array:
    """The search has no derivative of its own, so that of a real mode comes from the condition that it meets."""
    params = widened(params)
    if by_variable and any(layer.family.kind == "real" for layer in program.families):
        return _differentiable_search(program, params, evidence, by_variable)
    return _search(program, *lax.stop_gradient((params, evidence)), by_variable)


def _search(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Array:
    """`_modes` of the traced rows that have a lone gap, some at a time, so that the other rows cost next to nothing."""
    dtype, count = params.log_weights.dtype, evidence.num_rows
    is_lone = jnp.isnan(evidence.as_floats(dtype)).sum(1) == 1
    size = _rows_in_a_pass(program, params, by_variable)

    def in_one_pass(_: Array) -> Array:
        return _modes(program, params, evidence, by_variable)

    def in_passes(modes: Array) -> Array:
        lone_first, num_passes = jnp.argsort(~is_lone, stable=False), (is_lone.sum() + size - 1) // size

        def add_rows(index: Array, modes: Array) -> Array:
            rows = jnp.take(lone_first, index * size + jnp.arange(size), mode="clip")
            own = evidence.map_rows(lambda array: take(array, rows))
            return modes.at[rows].set(_modes(program, params, own, by_variable), **UNCHECKED)

        return lax.fori_loop(jnp.zeros_like(num_passes), num_passes, add_rows, modes)

    are_few = not is_symbolic(count) and count <= size
    zeros = varying_like(jnp.zeros(count, dtype), params, evidence)
    return only_if(is_lone.any(), in_one_pass if are_few else in_passes, zeros)


def _rows_in_a_pass(program: Program, params: Params, by_variable: LeavesByVariable) -> int:
    of_a_row = program.num_input_slots + program.num_variables * program.longest_table
    for layer, leaves in zip(program.families, by_variable, strict=False):
        numbers = {**layer.fixed, **params.leaves[layer.name]}
        of_a_leaf = max(math.prod(array.shape[1:]) for array in numbers.values())
        of_variable = leaves.shape[1] * of_a_leaf
        of_a_row += of_variable * (min(of_variable, MOST_CANDIDATES) + _num_listed(program))
    return power_of_two_in(int(np.clip(NUMBERS_IN_A_PASS // of_a_row, 1, MOST_ROWS)))


def _num_listed(program: Program) -> int:
    has_counts = any(layer.family.kind == "count" for layer in program.families)
    return min(max(program.longest_table, program.largest_domain), MOST_LISTED) if has_counts else 0


def _modes_of_posterior(by_variable: LeavesByVariable, posterior: Posterior) -> Array:
    leaves, program = posterior.leaves, posterior.leaves.program
    gap = jnp.argmin(posterior.is_observed, 0)  # (rows,)
    tables = jnp.take_along_axis(posterior.over_codes(), gap[None, None], 0)[0].T  # (rows, codes)
    peaks = leaves.of_bins(program.bins.log_peak, gap[:, None], jnp.arange(tables.shape[1])[None], 0 * tables)
    best_code = (jnp.log(tables) + peaks).argmax(1).astype(leaves.dtype)
    if not by_variable:
        return best_code

    def mode_of_row(gap: Array, table: Array, family_flows: list[Array]) -> Array:
        mixture = []
        for layer, positions, own_flows in zip(program.families, by_variable, family_flows, strict=True):
            own = take(positions, gap)
            p = {key: take(array, jnp.maximum(own, 0)) for key, array in leaves.numbers(layer).items()}
            flow = jnp.where(own >= 0, take(own_flows, jnp.maximum(own, 0)), 0)
            log_weights = jnp.where(flow > 0, jnp.log(flow) - jax.vmap(layer.family.log_mass)(p), -jnp.inf)
            mixture.append(Components(layer.family, p, log_weights.astype(leaves.dtype)))
        return mode_of_mixture(mixture, table, _num_listed(program), take(program.is_discrete, gap))

    modes = jax.vmap(mode_of_row, (0, 0, 1))(gap, tables, posterior.family_flows())
    return jnp.where(jnp.take_along_axis(posterior.is_parametric, gap[None], 0)[0], modes, best_code)


_differentiable_search = jax.custom_jvp(_search)


@_differentiable_search.defjvp
def _search_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """At a smooth summit the slope of log f stays 0, so the mode moves by −(change of the slope) / curvature."""
    (program, params, evidence, _), (_, params_change, evidence_change, _) = primals, tangents
    modes = _differentiable_search(*primals)
    is_gap = jnp.isnan(evidence.cells)
    is_free = is_gap & (is_gap.sum(1, keepdims=True) == 1) & ~program.is_discrete[None]

    def slopes(params: Params, cells: Array, x: Array) -> Array:
        def log_values(x: Array) -> Array:
            filled = jnp.where(is_free, x[:, None], cells)
            return values(program, params, replace(evidence, cells=filled)).sum()

        return jax.grad(log_values)(x)

    slope, change = jax.jvp(partial(slopes, x=modes), (params, evidence.cells), (params_change, evidence_change.cells))
    curvature = jax.jvp(lambda x: slopes(params, evidence.cells, x), (modes,), (jnp.ones_like(modes),))[1]
    is_summit = slope**2 < -curvature * SUMMIT**2
    return modes, change * quotient(jnp.where(is_summit, -1.0, 0.0), jnp.where(is_summit, curvature, 0))
