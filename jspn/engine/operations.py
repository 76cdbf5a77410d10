"""The three operations. All queries and rules are written on them, and know nothing of what runs them.

The gradient of `values` is `flows` with the cotangents as row weights. All other derivatives are JAX's own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.data.evidence import Evidence
from jspn.derivatives import times
from jspn.engine.distributions import Leaves
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.posterior import Posterior
from jspn.engine.pullback import with_pullback
from jspn.engine.statistics import Needs, Statistics
from jspn.engine.xla.inputs import Inputs, LeafCounts
from jspn.engine.xla.passes import Ascent, Passes, SumCounts
from jspn.engine.xla.tiles import Tile, over_tiles
from jspn.model.params import Params, widened
from jspn.planner.program import Program
from jspn.tracing import compiled, varying_like

T = TypeVar("T")


class Maximize(NamedTuple):
    """Where to take the largest term in place of the sum of all. Each mask may be one Boolean for all."""

    variables: Array | bool = False  # (variables,): over their values
    sums: Array | bool = False  # (nodes,): over their children


NOWHERE, EVERYWHERE = Maximize(), Maximize(True, True)


class Flows(NamedTuple, Generic[T]):
    log_values: Array  # (rows,)
    answers: T  # with the rows first
    statistics: Statistics  # summed over rows, as is the next; both are empty unless something ``needs`` them
    missing: Array  # (leaves,): the flow through each at missing cells


class Totals(NamedTuple):
    """What the tiles add up."""

    of_leaves: LeafCounts
    of_sums: SumCounts
    log_value: Array
    weight: Array


def values(program: Program, params: Params, evidence: Evidence, maximize: Maximize = NOWHERE) -> Array:
    """(rows,): log f of each row."""
    if maximize is not NOWHERE:
        return _values(program, params, evidence, maximize)[0]
    return _differentiable_values(*_inputs_and_constants(program, params, evidence))


def summed_values(program: Program, params: Params, evidence: Evidence) -> Array:
    """Σ weight · `values`. It is one number, so one pass up and down gives it with its whole gradient."""
    inputs, constants = _inputs_and_constants(program, params, evidence)
    return _summed_values(inputs, varying_like(evidence.weight.astype(inputs[0].log_weights.dtype), inputs), constants)


def flows(
    program: Program,
    params: Params,
    evidence: Evidence,
    answer: Callable[[Posterior], T] | None = None,
    needs: Needs | None = None,
) -> Flows[T]:
    """A pass up and down: an ``answer`` from the posterior of each row, and the `Statistics` that a rule ``needs``."""
    leaves, inputs, passes = _prepared(program, params, evidence, NOWHERE)

    def visit(tile: Tile, totals: Totals | None) -> tuple[tuple[Array, object], Totals | None]:
        slots, log_factor = inputs.forward(tile)

        def downward(passes: Passes, ascent: Ascent) -> tuple[Array, Array, SumCounts]:
            log_value = ascent.root + log_factor
            of_slots, counts = passes.downward(tile, ascent, jnp.where(log_value == -jnp.inf, 0, tile.weight))
            return log_value, of_slots, counts if needs else []

        log_value, of_slots, counts = passes.upward(tile, slots, downward, keep=lambda terms, saved: saved)
        of_leaves, soft_counts = inputs.flows(tile, of_slots)
        if totals and needs:
            added = counts, times(tile.weight, log_value).sum(), tile.weight.sum()
            of_inputs = inputs.backward(tile, of_leaves, soft_counts, totals.of_leaves, needs)
            totals = Totals(of_inputs, *jax.tree.map(jnp.add, totals[1:], added))
        return (log_value, answer(Posterior(inputs, tile, of_leaves)) if answer else None), totals

    zero, empty = jnp.zeros((), leaves.dtype), jnp.zeros(0, leaves.dtype)
    zeros = Totals(inputs.no_counts(needs), passes.no_counts(), zero, zero) if needs else None
    of_rows, totals = over_tiles(leaves, evidence, visit, zeros)
    log_values, answers = of_rows
    if not (totals and needs):
        return Flows(log_values, cast(T, answers), Statistics(empty, {}, zero, zero), empty)
    counts = passes.add_to_weights(inputs.table_counts(totals.of_leaves), totals.of_sums)
    counts = leaves.program.circuit_weights(counts, len(params.log_weights))
    statistics = Statistics(counts, inputs.family_statistics(totals.of_leaves, needs), totals.log_value, totals.weight)
    return Flows(log_values, cast(T, answers), statistics, inputs.missing_flows(totals.of_leaves))


def decode(
    program: Program,
    params: Params,
    evidence: Evidence,
    answer: Callable[[InducedTrees], T],
    maximize: Maximize = NOWHERE,
    seed: Array | None = None,
) -> tuple[T, Array]:
    """An ``answer`` from one induced tree for each row, and the log-value at the root.

    Each sum takes its best child, or with a ``seed`` draws one from its posterior. A small change
    leaves the tree as it is, so only the answer's use of the leaves has a derivative.
    """
    leaves = Leaves.of(program, params, evidence, seed)
    fixed, inputs, passes = _prepared(program, *lax.stop_gradient((params, evidence)), maximize, seed)

    def visit(tile: Tile, _: None) -> tuple[tuple[T, Array], None]:
        slots, log_factor = inputs.forward(tile)
        ascent = passes.upward(tile, slots, lambda passes, ascent: ascent, keep=lambda terms, saved: terms)
        marks = passes.induced_trees(tile, ascent, seed)
        trees = InducedTrees.of(Posterior(inputs, tile, inputs._replace(soft=None).flows(tile, marks)[0]))
        return (answer(trees._replace(leaves=leaves)), ascent.root + log_factor), None

    return over_tiles(fixed, lax.stop_gradient(evidence), visit, None, seed)[0]


def edge_values(program: Program, params: Params, evidence: Evidence) -> tuple[Array, Array]:
    """`values` of one row, at the edges too: (weights,) of log wᵢⱼ·fⱼ, up to a constant for each sum; and log f."""
    leaves, inputs, passes = _prepared(program, params, evidence, NOWHERE)
    tile = Tile.of(varying_like(evidence, params), leaves)
    slots, log_factor = inputs.forward(tile)
    ascent = passes.upward(tile, slots, lambda passes, ascent: ascent, keep=lambda terms, saved: terms)
    edges = passes.edge_values(ascent, leaves.params.log_weights)
    return leaves.program.circuit_weights(edges, len(params.log_weights)), (ascent.root + log_factor)[0]


def _prepared(
    program: Program, params: Params, evidence: Evidence, maximize: Maximize, *others: object
) -> tuple[Leaves, Inputs, Passes]:
    rows, count = evidence.num_rows, program.num_variables
    chex.assert_shape([evidence.cells, evidence.weight], [(rows, count), (rows,)])
    if program.soft is not None or evidence.log_potentials is not None:
        assert program.soft is not None, "this program was not planned for soft evidence"
        chex.assert_shape(evidence.log_potentials, (rows, count, program.largest_domain))
    leaves = Leaves.of(program, params, evidence, others)
    is_maximized = None if maximize.variables is False else jnp.broadcast_to(maximize.variables, (count,))
    return leaves, Inputs.of(leaves, evidence, is_maximized), Passes.of(leaves, maximize.sums)


def _values(program: Program, params: Params, evidence: Evidence, maximize: Maximize = NOWHERE) -> tuple[Array, Array]:
    """Each row's log-value, and their weighted sum."""
    leaves, inputs, passes = _prepared(program, params, evidence, maximize)

    def visit(tile: Tile, total: Array) -> tuple[Array, Array]:
        slots, log_factor = inputs.forward(tile)
        log_value = passes.upward(tile, slots, lambda passes, ascent: ascent.root) + log_factor
        return log_value, total + times(tile.weight, log_value).sum()

    return over_tiles(leaves, evidence, visit, jnp.zeros((), leaves.dtype))


# What log f is differentiated in: the parameters, and by name those arrays of the evidence that hold floats.
Differentiable = tuple[Params, dict[str, Array]]
Constants = tuple[Program, Evidence]


def _inputs_and_constants(program: Program, params: Params, evidence: Evidence) -> tuple[Differentiable, Constants]:
    params, names = widened(params), ["log_factors", "log_potentials", "leaf_potentials"]
    names += ["cells"] * (bool(program.families) and jnp.issubdtype(evidence.cells.dtype, jnp.floating))
    arrays = {
        name: array.astype(params.log_weights.dtype) for name in names if (array := getattr(evidence, name)) is not None
    }
    inputs = varying_like((params._replace(leaves=params.leaves or {}), arrays), evidence)
    return inputs, (program, lax.stop_gradient(evidence))


def _gradient(inputs: Differentiable, constants: Constants, weight: Array) -> tuple[Differentiable, Flows]:
    """The gradient of Σ weight · log f in the inputs, and the flows that it comes from."""
    (params, arrays), (program, evidence) = inputs, constants

    def of_row(posterior: Posterior) -> tuple[Array | None, Array | None]:
        return posterior.cell_gradients() if "cells" in arrays else None, posterior.flows.soft

    found = flows(program, params, replace(evidence, weight=weight, **arrays), of_row, "gradient")
    of_factors = jnp.broadcast_to(jnp.where(found.log_values == -jnp.inf, 0, weight)[:, None], evidence.cells.shape)
    gradients = {
        "cells": found.answers[0],
        "log_factors": of_factors,
        "log_potentials": found.answers[1],
        "leaf_potentials": found.missing,
    }
    return (
        found.statistics.gradient,
        {name: array for name, array in gradients.items() if name in arrays and array is not None},
    ), found


_differentiable_values: Callable[[Differentiable, Constants], Array] = with_pullback(
    lambda inputs, constants: _values(constants[0], inputs[0], replace(constants[1], **inputs[1]))[0],
    compiled()(lambda inputs, constants, cotangent: _gradient(inputs, constants, cotangent)[0]),
)


@jax.custom_jvp
def _summed_values(inputs: Differentiable, weight: Array, constants: Constants) -> Array:
    return _values(constants[0], inputs[0], replace(constants[1], weight=weight, **inputs[1]))[1]


@_summed_values.defjvp
def _summed_values_jvp(
    primals: tuple[Differentiable, Array, Constants], tangents: tuple[object, ...]
) -> tuple[Array, Array]:
    inputs, weight, constants = primals
    gradient, found = _gradient(inputs, constants, weight)
    of_weight = jnp.where(found.log_values == -jnp.inf, 0, found.log_values)
    parts = jax.tree.map(lambda gradient, change: (gradient * change).sum(), (gradient, of_weight), tangents[:2])
    return found.statistics.log_value, jax.tree.reduce(jnp.add, parts)
