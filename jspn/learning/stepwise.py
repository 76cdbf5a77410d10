"""Stepwise EM (Cappé and Moulines, 2009): a rule runs on running means of the sufficient statistics.

They are not normalised for each node. So a sum or a leaf that a batch hardly reaches hardly moves.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.derivatives import quotient
from jspn.door.asking import check
from jspn.door.dataset import total_over_nothing
from jspn.engine.statistics import LeafStatistics, Needs, Statistics
from jspn.learning.objective import Problem
from jspn.learning.rule import Rule, applied, needs_of
from jspn.leaves.base import Arrays
from jspn.model.families import FamilyArrays, families_of
from jspn.model.params import Params, widened
from jspn.queries.flows import family_flows
from jspn.runtime import kernels


class LeafMemory(NamedTuple):
    """The past of one family's leaves, for a unit of row weight."""

    statistics: LeafStatistics
    flow: Array  # (leaves,): all that reached each. What exceeds the statistics' weight lives on in its parameters only


class StepwiseState(NamedTuple):
    count: Array  # type: ignore[assignment]  # of updates
    counts: Array  # of the edges, for a unit of row weight
    batch_weight: Array  # the running total weight of a batch; 0 before the first
    leaves: dict[str, LeafMemory]


def first_state(rule: Rule, params: Params) -> StepwiseState:
    """The statistics that the model itself expects."""
    check(rule.circuit, params)
    circuit, params = rule.circuit, widened(params)
    counts, leaves = total_over_nothing(circuit)(kernels.statistics, params).counts, {}
    flows = family_flows(circuit, params, None)
    for index, (each, flow) in enumerate(zip(families_of(circuit), flows, strict=True)):
        rows, count = circuit.rows_of(index), len(circuit.owners_of(index))
        leaves[each.name] = _first_memory(each, params, flow, rows, count=count, needs=needs_of(rule.apply))
    return StepwiseState(jnp.zeros((), jnp.int32), counts, jnp.zeros((), counts.dtype), leaves)


@compiled("count", "needs")
def _first_memory(
    each: FamilyArrays, params: Params, flow: AnyArray, rows: AnyArray, *, count: int, needs: Needs
) -> LeafMemory:
    """Each leaf has a ``flow``, and reads one of ``count`` rows of parameters. Tied leaves read the same."""
    gradient = {} if needs == "sums" else jax.tree.map(jnp.zeros_like, params.leaves[each.name])
    return _remembered(each, params, jax.ops.segment_sum(flow, rows, count), gradient)


def stepwise_step(
    rule: Rule, params: Params, state: StepwiseState, problem: Problem, rate: Array
) -> tuple[Params, StepwiseState]:
    batch = problem.statistics(params)
    state = _with_batch(state, batch, jnp.where(batch.total_weight > 0, jnp.clip(rate, 0, 1), 0))

    scale = jnp.where(state.batch_weight > 0, state.batch_weight, 1)  # the rule's smoothing is relative to a batch
    means = state.counts, {name: memory.statistics for name, memory in state.leaves.items()}
    counts, leaves = jax.tree.map(lambda mean: mean * scale, means)
    running = Statistics(counts, leaves, quotient(batch.log_value, batch.total_weight) * scale, scale)
    best, _ = applied(rule.circuit, rule.apply, params, running, problem.evaluate, lambda: running.log_value)

    new, memories = best._replace(leaves=dict(best.leaves)), dict(state.leaves)
    for each in families_of(rule.circuit):
        memory = state.leaves[each.name]
        if not _has_expectations(each, params):
            share = quotient(memory.statistics.weight, memory.flow)
            new.leaves[each.name] = jax.tree.map(
                partial(_part_way, share), params.leaves[each.name], best.leaves[each.name]
            )
        if _statistics_read_parameters(each, params):  # they are about the old parameters, and the new stand for them
            memories[each.name] = _remembered(each, new, memory.flow, memory.statistics.gradient)
    return new, state._replace(leaves=memories)


def _with_batch(state: StepwiseState, batch: Statistics, rate: Array) -> StepwiseState:
    """s ← (1 − γ)·s + γ·(the batch's sums), so that a heavier batch counts for more."""
    earlier = jnp.where(state.batch_weight > 0, state.batch_weight, batch.total_weight)
    batch_weight = (1 - rate) * earlier + rate * batch.total_weight
    of_batch = quotient(rate, batch_weight)
    of_past = jnp.where(batch_weight > 0, (1 - rate) * quotient(earlier, batch_weight), 1)
    added = batch.counts, {name: LeafMemory(own, own.weight) for name, own in batch.leaves.items()}
    counts, leaves = jax.tree.map(
        lambda past, new: of_past * past + of_batch * new, (state.counts, state.leaves), added
    )
    return StepwiseState(state.count + 1, counts, batch_weight, leaves)


def _remembered(each: FamilyArrays, params: Params, flow: Array, gradient: Arrays) -> LeafMemory:
    """As if this flow had been drawn from the leaves. A family that cannot say what that gives starts empty."""
    if _has_expectations(each, params):
        means = jax.vmap(each.family.expected_statistics)(each.numbers(params.leaves, flow.dtype))
        sums = {key: jax.vmap(jnp.multiply)(flow, mean) for key, mean in means.items()}
        return LeafMemory(LeafStatistics(gradient, sums, flow), flow)
    sums = {key: jnp.zeros(like.shape, flow.dtype) for key, like in _of_one_cell(each, params).items()}
    return LeafMemory(LeafStatistics(gradient, sums, jnp.zeros_like(flow)), flow)


def _part_way(share: Array, old: Array, new: Array) -> Array:
    share = share.reshape(-1, *[1] * (old.ndim - 1))
    is_finite = jnp.isfinite(old) & jnp.isfinite(new)
    return jnp.where(share == 1, new, old + share * jnp.where(is_finite, new - old, 0))


def _of_one_cell(each: FamilyArrays, params: Params) -> Arrays:
    """The statistics of some cell, for each leaf. Only their form is of use."""
    dtype = params.log_weights.dtype
    return jax.vmap(each.family.statistics, (0, None))(each.numbers(params.leaves, dtype), jnp.ones((), dtype))


def _has_expectations(each: FamilyArrays, params: Params) -> bool:
    expected = jax.vmap(each.family.expected_statistics)(each.numbers(params.leaves, params.log_weights.dtype))
    return bool(expected) and expected.keys() == _of_one_cell(each, params).keys()


def _statistics_read_parameters(each: FamilyArrays, params: Params) -> bool:
    """As a Gaussian's do, which are taken about its mean so as not to cancel."""
    free = params.leaves[each.name]
    program = jax.make_jaxpr(lambda free: _of_one_cell(each, params._replace(leaves={each.name: free})))(free).jaxpr
    read = [*program.outvars, *(operand for step in program.eqns for operand in step.invars)]
    return any(operand is parameter for operand in read for parameter in program.invars)
