"""The most probable value of a *lone gap*: a cell that is the only one of its row that is not observed.

Its posterior is a mixture of its variable's leaves, weighted by their flows. So one pass up and down gives the
value itself, where max-product gives only that of the best induced tree.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jspn.arrays import AnyArray, array_module
from jspn.compiling import compiled, varying_like
from jspn.data.axes import is_symbolic
from jspn.data.evidence import Evidence
from jspn.derivatives import quotient
from jspn.door.asking import each_row, given_possible
from jspn.door.observations import Observations
from jspn.engine.indexing import only_if, take
from jspn.engine.operations import flows, values
from jspn.engine.posterior import Posterior
from jspn.graph.ragged import ranges
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.model.segments import UNCHECKED
from jspn.planner.program import FamilyLayer, Program
from jspn.planner.sizes import power_of_two_in
from jspn.queries.mixture_modes import MOST_CANDIDATES, Components, mode_of_mixture, take_in_rows
from jspn.runtime.programs import program_of

# A pass takes as many rows as keep its arrays within so many numbers, but no more than repay reading the parameters.
NUMBERS_IN_A_PASS, MOST_ROWS = 2**23, 256
# Where nothing is searched, padding costs little, and a chunk takes more rows: Python's work for it is worth so many.
NUMBERS_IN_A_CALL = 2**20
MOST_LISTED = 1024  # of a bounded count, all values up to here are compared
SUMMIT = 1e-2  # a mode is a smooth summit if Newton's method would move it by less, in units of the summit's width

# By the name of a family, (variables, most leaves of a variable): their positions in its layer, with −1 for padding.
LeavesByVariable = Mapping[str, AnyArray]
Modes = tuple[Array, Array]  # for each row, the code of its lone gap and its log-value


def codes_of_lone_gaps(circuit: Circuit, params: Params, rows: Observations, batch: int | None) -> AnyArray:
    """(rows, variables): for concrete rows that each have a lone gap, its most probable code, and 0 for other cells.

    A pass takes ``batch`` rows, if that is given. It skips the families that none of its gaps has, so rows with the
    same gap should be neighbours.
    """
    program, is_gap = program_of(circuit, rows.log_likelihoods is not None), np.isnan(rows.cells)
    # The search among a family's leaves takes long to compile, and is often not needed.
    by_variable = {
        name: leaves for name, leaves in leaves_by_variable(circuit, rows).items() if (leaves[is_gap.any(0)] >= 0).any()
    }
    batch = batch or _rows_in_a_pass(program, params, by_variable, is_padded=True)
    modes, log_values = each_row(_modes_of_rows, circuit, params, rows, by_variable, batch=batch)
    codes = array_module(modes).where(is_gap, modes.astype(log_values.dtype)[:, None], 0)
    return given_possible(circuit, params, codes, log_values)


def with_lone_gaps(
    program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable, codes: Array
) -> Array:
    """``codes``, which are (rows, variables), with the most probable one in each lone gap of any traced rows."""
    modes, _ = _traced_modes(program, params, evidence, by_variable)
    return jnp.where(_is_lone_gap(evidence), modes[:, None], codes)


def leaves_by_variable(circuit: Circuit, rows: Observations) -> LeavesByVariable:
    """The parametric leaves of each variable, in the program that takes these rows."""
    is_soft = rows.log_likelihoods is not None
    return circuit.derived(("leaves by variable", is_soft), lambda: _leaves_by_variable(program_of(circuit, is_soft)))


def _leaves_by_variable(program: Program) -> LeavesByVariable:
    tables = {}
    for layer in program.families:
        variable = np.asarray(layer.variable)
        counts, order = np.bincount(variable, minlength=program.num_variables), np.argsort(variable, kind="stable")
        tables[layer.name] = np.full((len(counts), counts.max()), -1, np.int32)
        tables[layer.name][variable[order], ranges(np.zeros_like(counts), counts)] = order
    return tables


def _is_lone_gap(evidence: Evidence) -> Array:
    is_gap = jnp.isnan(evidence.as_floats(float))
    return is_gap & (is_gap.sum(1, keepdims=True) == 1)


@compiled()
def _modes_of_rows(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Modes:
    """A chunk fits in one pass, and no transformation reaches it."""
    return (_traced_modes if evidence.num_filled is None else _modes)(program, params, evidence, by_variable)


def _modes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Modes:
    found = flows(program, params, evidence, Partial(_modes_of_posterior, by_variable))
    return found.answers, found.log_values


def _traced_modes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Modes:
    """The search has no derivative of its own, so that of a real mode comes from the condition that it meets."""
    params = widened(params)
    if any(layer.family.kind == "real" for layer in _searched(program, by_variable)):
        return _differentiable_search(program, params, evidence, by_variable)
    return _search(program, *lax.stop_gradient((params, evidence)), by_variable)


@jax.custom_batching.custom_vmap
def _search(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Modes:
    """`_in_passes`, which under `vmap` picks the rows that have a lone gap from all members together."""
    return _in_passes(program, params, evidence, by_variable)


@_search.def_vmap
def _search_vmap(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[Modes, tuple[bool, bool]]:
    program, params, evidence, by_variable = arguments
    if any(jax.tree.leaves([is_mapped[0], is_mapped[1], is_mapped[3]])):  # the members have models of their own
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        return jax.vmap(_in_passes, axes)(*arguments), (True, True)

    def of_all_members(array: Array, mapped: bool) -> Array:
        return lax.collapse(array if mapped else lax.broadcast(array, [size]), 0, 2)

    count = evidence.cells.shape[-2]
    found = _search(program, params, evidence.map_rows(of_all_members, is_mapped[2]), by_variable)
    return jax.tree.map(lambda array: array.reshape(size, count), found), (True, True)


def _in_passes(program: Program, params: Params, evidence: Evidence, by_variable: LeavesByVariable) -> Modes:
    """`_modes` of the traced rows that have a lone gap, some at a time, so that the other rows cost next to nothing.

    What it gives for those others has no meaning.
    """
    dtype, count = params.log_weights.dtype, evidence.num_rows
    is_lone = jnp.isnan(evidence.as_floats(dtype)).sum(1) == 1
    num_lone, size = is_lone.sum(dtype=jnp.int32), _rows_in_a_pass(program, params, by_variable)

    def in_one_pass(rows: Evidence) -> Modes:
        modes, log_values = _modes(program, params, rows, by_variable)
        return modes.astype(dtype), log_values

    def in_several(found: Modes) -> Modes:
        lone_first = lax.sort(jnp.where(is_lone, jnp.arange(count), count - 1), is_stable=False)

        def add_rows(state: tuple[Array, Modes]) -> tuple[Array, Modes]:
            first, found = state
            rows = jnp.take(lone_first, first + jnp.arange(size, dtype=first.dtype), mode="clip")
            own = in_one_pass(evidence.map_rows(lambda array: take(array, rows)))
            return first + size, jax.tree.map(lambda whole, part: whole.at[rows].set(part, **UNCHECKED), found, own)

        start = varying_like(jnp.int32(0), is_lone), found
        return lax.while_loop(lambda state: state[0] < num_lone, add_rows, start)[1]

    are_few = not is_symbolic(count) and count <= size
    zeros = varying_like(jnp.zeros(count, dtype), params, evidence)
    return only_if(num_lone > 0, (lambda _: in_one_pass(evidence)) if are_few else in_several, (zeros, zeros))


def _rows_in_a_pass(program: Program, params: Params, by_variable: LeavesByVariable, is_padded: bool = False) -> int:
    of_a_row = program.num_input_slots + program.num_variables * program.longest_table
    for layer in _searched(program, by_variable):
        numbers = {**layer.fixed, **params.leaves[layer.name]}
        of_a_leaf = max(math.prod(array.shape[1:]) for array in numbers.values())
        of_variable = by_variable[layer.name].shape[1] * of_a_leaf
        of_a_row += of_variable * (min(of_variable, MOST_CANDIDATES) + _num_listed(program, by_variable))
    count = int(np.clip(NUMBERS_IN_A_PASS // of_a_row, 1, MOST_ROWS))
    return power_of_two_in(max(count, NUMBERS_IN_A_CALL // of_a_row) if is_padded and not by_variable else count)


def _searched(program: Program, by_variable: LeavesByVariable) -> list[FamilyLayer]:
    return [layer for layer in program.families if layer.name in by_variable]


def _num_listed(program: Program, by_variable: LeavesByVariable) -> int:
    has_counts = any(layer.family.kind == "count" for layer in _searched(program, by_variable))
    return min(max(program.longest_table, program.largest_domain), MOST_LISTED) if has_counts else 0


def _modes_of_posterior(by_variable: LeavesByVariable, posterior: Posterior) -> Array:
    leaves, program = posterior.leaves, posterior.leaves.program
    gap = jnp.argmin(posterior.is_observed, 0)  # (rows,)
    tables = posterior.over_codes()
    code = jnp.arange(tables.shape[1])[:, None]
    table = take_in_rows(lax.collapse(tables, 0, 2), gap[None] * len(code) + code)  # (codes, rows)
    peaks = leaves.at_codes(program.codes.log_potential, gap[None], code, jnp.zeros_like(table))
    best_code = (jnp.log(table) + peaks).argmax(0)
    if not by_variable:  # it stays an integer, since a conversion would be one more loop to compile
        return best_code

    mixture, is_parametric = [], jnp.zeros_like(gap, bool)
    for layer, of_groups in zip(program.families, posterior.flows.families, strict=True):
        if layer.name not in by_variable:
            continue
        own = jnp.asarray(by_variable[layer.name]).T.at[:, gap].get(**UNCHECKED)  # (leaves, rows)
        is_leaf, own = own >= 0, jnp.maximum(own, 0)
        p = {key: take(array, own) for key, array in leaves.numbers(layer).items()}
        flow = jnp.where(is_leaf, take_in_rows(of_groups, take(layer.group, own)), 0)
        log_weights = jnp.where(flow > 0, jnp.log(flow) - jax.vmap(jax.vmap(layer.family.log_mass))(p), -jnp.inf)
        mixture.append(Components(layer.family, p, log_weights.astype(leaves.dtype)))
        is_parametric |= is_leaf[0]
    if posterior.tile.is_soft is not None:
        is_parametric &= ~take_in_rows(posterior.tile.is_soft, gap[None])[0]

    # Where no count is parametric, a constant lets XLA leave out the steps for counts.
    num_listed = _num_listed(program, by_variable)
    is_count = take(program.is_discrete, gap) if num_listed else jnp.zeros_like(is_parametric)
    modes = mode_of_mixture(mixture, table, num_listed, is_count)
    return jnp.where(is_parametric, modes, best_code.astype(modes.dtype))


_differentiable_search = jax.custom_jvp(_search)


@_differentiable_search.defjvp
def _search_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Modes, Modes]:
    """At a smooth summit the slope of log f stays 0, so the mode moves by −(change of the slope) / curvature."""
    (program, params, evidence, _), (_, params_change, evidence_change, _) = primals, tangents
    modes, log_values = _differentiable_search(*primals)
    is_free = _is_lone_gap(evidence) & ~program.is_discrete[None]

    def slopes(params: Params, cells: Array, x: Array) -> Array:
        def total(x: Array) -> Array:
            filled = jnp.where(is_free, x[:, None], cells)
            return values(program, params, replace(evidence, cells=filled)).sum()

        return jax.grad(total)(x)

    slope, change = jax.jvp(partial(slopes, x=modes), (params, evidence.cells), (params_change, evidence_change.cells))
    curvature = jax.jvp(lambda x: slopes(params, evidence.cells, x), (modes,), (jnp.ones_like(modes),))[1]
    is_summit = slope**2 < -curvature * SUMMIT**2
    move = change * quotient(jnp.where(is_summit, -1.0, 0.0), jnp.where(is_summit, curvature, 0))
    return (modes, log_values), (move, jnp.zeros_like(log_values))  # the log-values are only compared with −∞
