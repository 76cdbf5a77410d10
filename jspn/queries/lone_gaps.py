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
from jspn.door.asking import each_row
from jspn.door.observations import Observations
from jspn.door.tracing import has_tracers, is_tracing
from jspn.engine.indexing import only_if, take
from jspn.engine.operations import flows, values
from jspn.engine.posterior import Posterior
from jspn.graph.ragged import ranges
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.model.segments import UNCHECKED
from jspn.planner.program import Program
from jspn.planner.sizes import power_of_two_in
from jspn.queries.mixture_modes import MOST_CANDIDATES, Components, mode_of_mixture, take_in_rows
from jspn.runtime.programs import program_of
from jspn.tracing import AnyArray, array_module, compiled, varying_like

# A pass takes as many rows as keep its arrays within so many numbers, but no more than repay reading the parameters.
NUMBERS_IN_A_PASS, MOST_ROWS = 2**23, 256
MOST_LISTED = 1024  # of a bounded count, all values up to here are compared
SUMMIT = 1e-2  # a mode is a smooth summit if Newton's method would move it by less, in units of the summit's width

# For each family, (variables, most leaves of a variable): their positions in its layer, with −1 for padding.
LeavesByVariable = tuple[AnyArray, ...]


def with_modes_of_lone_gaps(circuit: Circuit, params: Params, rows: Observations, codes: AnyArray) -> AnyArray:
    """``codes``, which are (rows, variables) as the engine has them, with the most probable one in each lone gap."""
    if has_tracers(rows.cells):
        modes = _modes_of(circuit, params, rows)[:, None]
        return jnp.where(jnp.isnan(rows.cells) & ~jnp.isnan(modes) & ~jnp.isnan(codes), modes, codes)

    is_gap = np.isnan(cells := np.asarray(rows.cells))
    chosen = np.flatnonzero(np.count_nonzero(is_gap, axis=1) == 1)
    if not len(chosen):
        return codes
    modes = _modes_of(circuit, params, rows._replace(cells=cells).only(chosen))
    gaps = chosen, is_gap[chosen].argmax(1)
    if array_module(codes, modes) is jnp:  # an impossible row keeps its NaN
        return jnp.asarray(codes).at[gaps].set(jnp.where(jnp.isnan(codes[gaps]), jnp.nan, modes))
    codes = np.array(codes)
    codes[gaps] = modes
    return codes


def _modes_of(circuit: Circuit, params: Params, rows: Observations) -> AnyArray:
    """(rows,): the code of each row's lone gap. It is NaN for a traced row that has none."""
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


@jax.custom_batching.custom_vmap
def _search(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Array:
    """`_in_passes`, which under `vmap` picks the rows that have a lone gap from all members together."""
    return _in_passes(program, params, evidence, by_variable)


@_search.def_vmap
def _search_vmap(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[Array, bool]:
    program, params, evidence, by_variable = arguments
    if any(jax.tree.leaves([is_mapped[0], is_mapped[1], is_mapped[3]])):  # the members have models of their own
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return jax.vmap(_in_passes, axes)(*arguments), True

    def of_all_members(array: Array, mapped: bool) -> Array:
        return lax.collapse(array if mapped else lax.broadcast(array, [size]), 0, 2)

    count = evidence.cells.shape[-2]
    modes = _search(program, params, evidence.map_rows(of_all_members, is_mapped[2]), by_variable)
    return modes.reshape(size, count), True


def _in_passes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Array:
    """`_modes` of the traced rows that have a lone gap, some at a time, so that the other rows cost next to nothing."""
    dtype, count = params.log_weights.dtype, evidence.num_rows
    is_lone = jnp.isnan(evidence.as_floats(dtype)).sum(1) == 1
    size = _rows_in_a_pass(program, params, by_variable)

    def in_one_pass(_: Array) -> Array:
        return _modes(program, params, evidence, by_variable)

    def in_several(modes: Array) -> Array:
        # On a CPU this sort is a library call, whereas that of `argsort` has to be compiled.
        flags, lone_first = lax.top_k(is_lone.astype(jnp.float32), count)

        def has_more(state: tuple[Array, Array]) -> Array:
            return flags.at[state[0]].get(mode="fill", fill_value=0) > 0

        def add_rows(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, modes = state
            rows = jnp.take(lone_first, first + jnp.arange(size, dtype=first.dtype), mode="clip")
            own = evidence.map_rows(lambda array: take(array, rows))
            return first + size, modes.at[rows].set(_modes(program, params, own, by_variable), **UNCHECKED)

        return lax.while_loop(has_more, add_rows, (varying_like(jnp.int32(0), flags), modes))[1]

    are_few = not is_symbolic(count) and count <= size
    zeros = varying_like(jnp.zeros(count, dtype), params, evidence)
    return jnp.where(is_lone, only_if(is_lone.any(), in_one_pass if are_few else in_several, zeros), jnp.nan)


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
    table = take_in_rows(posterior.over_codes(), gap[None, None])[0]  # (codes, rows)
    peaks = leaves.at_codes(program.codes.log_potential, gap[None], jnp.arange(len(table))[:, None], 0 * table)
    best_code = (jnp.log(table) + peaks).argmax(0).astype(leaves.dtype)
    if not by_variable:
        return best_code

    mixture, is_parametric = [], jnp.zeros_like(gap, bool)
    for layer, positions, of_groups in zip(program.families, by_variable, posterior.flows.families, strict=True):
        own = jnp.asarray(positions).T.at[:, gap].get(**UNCHECKED)  # (leaves, rows)
        is_leaf, own = own >= 0, jnp.maximum(own, 0)
        p = {key: take(array, own) for key, array in leaves.numbers(layer).items()}
        flow = jnp.where(is_leaf, take_in_rows(of_groups, take(layer.group, own)), 0)
        log_weights = jnp.where(flow > 0, jnp.log(flow) - jax.vmap(jax.vmap(layer.family.log_mass))(p), -jnp.inf)
        mixture.append(Components(layer.family, p, log_weights.astype(leaves.dtype)))
        is_parametric |= is_leaf[0]
    if posterior.tile.is_soft is not None:
        is_parametric &= ~take_in_rows(posterior.tile.is_soft, gap[None])[0]

    # Where no count is parametric, a constant lets XLA leave out the steps for counts.
    is_count = take(program.is_discrete, gap) if _num_listed(program) else jnp.zeros_like(is_parametric)
    return jnp.where(is_parametric, mode_of_mixture(mixture, table, _num_listed(program), is_count), best_code)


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
