"""The operations in plain JAX, a tile of rows at a time. engine/operations.py says what each does."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jspn.compiling import varying_like
from jspn.data.evidence import Evidence
from jspn.derivatives import times
from jspn.engine.distributions import Leaves
from jspn.engine.posterior import Posterior
from jspn.engine.results import NOWHERE, Flows, Maximize, Trees
from jspn.engine.statistics import Needs, Statistics
from jspn.engine.xla.induced_trees import Entries, marked_leaves
from jspn.engine.xla.inputs import Inputs, LeafCounts
from jspn.engine.xla.passes import Ascent, Passes, SumCounts
from jspn.engine.xla.tiles import Tile, over_tiles
from jspn.model.params import Params
from jspn.planner.program import Program

T = TypeVar("T")


class Totals(NamedTuple):
    """What the tiles add up."""

    of_leaves: LeafCounts
    of_sums: SumCounts
    log_value: Array
    weight: Array


def values(program: Program, params: Params, evidence: Evidence, maximize: Maximize) -> tuple[Array, Array]:
    leaves, inputs, passes = _prepared(program, params, evidence, maximize)

    def visit(rows: Evidence, total: Array) -> tuple[Array, Array]:
        slots, log_factor = inputs.forward(tile := Tile.of(rows, leaves))
        log_value = passes.upward(tile, slots, lambda passes, ascent: ascent.root) + log_factor
        return log_value, total + times(tile.weight, log_value).sum()

    return over_tiles(program.tile, evidence, visit, jnp.zeros((), leaves.dtype), leaves.params)


def flows(
    program: Program, params: Params, evidence: Evidence, answer: Callable[[Posterior], T] | None, needs: Needs | None
) -> Flows[T]:
    leaves, inputs, passes = _prepared(program, params, evidence, NOWHERE)

    def visit(rows: Evidence, totals: Totals | None) -> tuple[tuple[Array, object], Totals | None]:
        slots, log_factor = inputs.forward(tile := Tile.of(rows, leaves))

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
        return (
            log_value,
            answer(Posterior(leaves, inputs.tables, inputs.families, tile, of_leaves)) if answer else None,
        ), totals

    zero = jnp.zeros((), leaves.dtype)
    zeros = Totals(inputs.no_counts(needs), passes.no_counts(), zero, zero) if needs else None
    of_rows, totals = over_tiles(program.tile, evidence, visit, zeros, leaves.params)
    log_values, answers = of_rows
    if not (totals and needs):
        return Flows.without_sums(log_values, cast(T, answers))
    counts = passes.add_to_weights(inputs.table_counts(totals.of_leaves), totals.of_sums)
    counts = leaves.program.circuit_weights(counts, len(params.log_weights))
    statistics = Statistics(counts, inputs.family_statistics(totals.of_leaves, needs), totals.log_value, totals.weight)
    return Flows(log_values, cast(T, answers), statistics, inputs.missing_flows(totals.of_leaves))


def decode(program: Program, params: Params, evidence: Evidence, maximize: Maximize, log_kept: Array | None) -> Trees:
    leaves, inputs, passes = _prepared(program, params, evidence, maximize)
    entries = Entries.of(leaves, evidence.seeds is not None, log_kept)

    def visit(rows: Evidence, _: None) -> tuple[Trees, None]:
        slots, log_factor = inputs.forward(tile := Tile.of(rows, leaves))
        ascent = passes.upward(tile, slots, lambda passes, ascent: ascent, keep=lambda terms, saved: terms)
        marks = inputs._replace(soft=None).flows(tile, passes.induced_trees(tile, ascent))[0]
        leaf = marked_leaves(Posterior(leaves, inputs.tables, inputs.families, tile, marks))
        return Trees(
            leaf if program.has_more_than_tables else None, entries.chosen(leaf, tile.seeds), ascent.root + log_factor
        ), None

    return over_tiles(program.tile, evidence, visit, None, leaves.params)[0]


def edge_values(program: Program, params: Params, evidence: Evidence) -> tuple[Array, Array]:
    """`values` of one row, at the edges too: (weights,) of log wᵢⱼ·fⱼ, up to a constant for each sum; and log f."""
    leaves, inputs, passes = _prepared(program, params, evidence, NOWHERE)
    tile = Tile.of(varying_like(evidence, params), leaves)
    slots, log_factor = inputs.forward(tile)
    ascent = passes.upward(tile, slots, lambda passes, ascent: ascent, keep=lambda terms, saved: terms)
    edges = passes.edge_values(ascent, leaves.params.log_weights)
    return leaves.program.circuit_weights(edges, len(params.log_weights)), (ascent.root + log_factor)[0]


def _prepared(
    program: Program, params: Params, evidence: Evidence, maximize: Maximize
) -> tuple[Leaves, Inputs, Passes]:
    leaves = Leaves.of(program, params, evidence)
    return (
        leaves,
        Inputs.of(leaves, evidence, maximize.of_variables(program.num_variables)),
        Passes.of(leaves, maximize.sums),
    )
