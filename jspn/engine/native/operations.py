"""The operations as calls of the kernel. engine/operations.py says what each does.

One call takes all rows, unless JAX has work to do for each. Then they go a tile at a time, to bound its memory.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jspn.data.evidence import Evidence
from jspn.derivatives import times
from jspn.engine.distributions import Leaves
from jspn.engine.native.call import Operation, Shapes, run
from jspn.engine.native.inputs import Divided
from jspn.engine.native.sizes import is_all_native, rows_in_a_call
from jspn.engine.posterior import Posterior
from jspn.engine.results import NOWHERE, Flows, Maximize, Trees
from jspn.engine.statistics import Needs, Statistics
from jspn.engine.xla.inputs import LeafCounts
from jspn.engine.xla.tiles import Tile, over_tiles
from jspn.model.params import Params
from jspn.planner.program import Program

T = TypeVar("T")
S = TypeVar("S")


class Totals(NamedTuple):
    """What the tiles add up."""

    in_jax: LeafCounts
    of_kernel: dict[str, Array]


def values(program: Program, params: Params, evidence: Evidence, maximize: Maximize) -> tuple[Array, Array]:
    inputs = Divided.of(Leaves.of(program, params, evidence), evidence, maximize)

    def visit(own: Evidence, total: Array) -> tuple[Array, Array]:
        rows, log_factor = inputs.rows(own)
        found = run(Operation.VALUES, program, inputs.parameters, rows, Shapes((own.num_rows,)))
        log_values = found["log_values"] + log_factor
        return log_values, total + times(own.weight.astype(total.dtype), log_values).sum()

    return _over_rows(inputs, evidence, visit, jnp.zeros((), inputs.leaves.dtype))


def flows(
    program: Program, params: Params, evidence: Evidence, answer: Callable[[Posterior], T] | None, needs: Needs | None
) -> Flows[T]:
    inputs = Divided.of(leaves := Leaves.of(program, params, evidence), evidence, NOWHERE)
    means = inputs.parameters.means
    sums = {
        "counts": leaves.params.log_weights.shape,
        "missing": program.leaves.rank.shape,
        "moments": (3, 0 if means is None else len(means)),
        "totals": (2,),
    }
    num_slots = inputs.num_slots - (0 if answer else inputs.first_passed)

    def visit(own: Evidence, totals: Totals | None) -> tuple[tuple[Array, object], Totals | None]:
        (rows, log_factor), tile = inputs.rows(own), Tile.of(own, leaves)
        shapes = Shapes((own.num_rows,), (num_slots, own.num_rows), **(sums if needs else {}))
        found = run(Operation.FLOWS, program, inputs.parameters, rows, shapes)
        of_leaves, soft_counts = inputs.flows_in_jax(tile, found["slot_flows"])
        if totals and needs:
            in_jax = totals.in_jax
            if not is_all_native(program):
                in_jax = inputs.in_jax.backward(tile, of_leaves, soft_counts, in_jax, needs)
                found["totals"] = found["totals"].at[0].add((tile.weight * log_factor).sum())
            totals = Totals(in_jax, {name: total + found[name] for name, total in totals.of_kernel.items()})
        answers = answer and answer(inputs.posterior(tile, found["slot_flows"], of_leaves.soft, rows.num_filled))
        return (found["log_values"] + log_factor, answers), totals

    zeros = {name: jnp.zeros(shape, leaves.dtype) for name, shape in sums.items()}
    start = Totals(inputs.in_jax.no_counts(needs), zeros) if needs else None
    of_rows, totals = _over_rows(inputs, evidence, visit, start, has_answer=answer is not None)
    log_values, answers = of_rows
    if not (totals and needs):
        return Flows.without_sums(log_values, cast(T, answers))
    (in_jax, found), soft = totals, inputs.in_jax.soft
    counts = (
        found["counts"] if soft is None or in_jax.soft is None else soft.add_to_weights(found["counts"], in_jax.soft)
    )
    of_families = inputs.in_jax.family_statistics(in_jax, needs) | inputs.gaussian_statistics(found["moments"], needs)
    statistics = Statistics(
        leaves.program.circuit_weights(counts, len(params.log_weights)), of_families, *found["totals"]
    )
    return Flows(log_values, cast(T, answers), statistics, found["missing"] + inputs.in_jax.missing_flows(in_jax))


def decode(program: Program, params: Params, evidence: Evidence, maximize: Maximize, log_kept: Array | None) -> Trees:
    inputs = Divided.of(Leaves.of(program, params, evidence), evidence, maximize)
    parameters = inputs.parameters._replace(log_kept=log_kept)

    def visit(own: Evidence, _: None) -> tuple[Trees, None]:
        (rows, log_factor), shape = inputs.rows(own), own.cells.shape
        shapes = Shapes(shape[:1], leaves=shape if program.has_more_than_tables else None, entries=shape)
        found = run(Operation.DECODE, program, parameters, rows, shapes)
        leaf = found["leaves"].T if shapes.leaves else None
        return Trees(leaf, found["entries"].T, found["log_values"] + log_factor), None

    return _over_rows(inputs, evidence, visit, None)[0]


def _over_rows(
    inputs: Divided, evidence: Evidence, visit: Callable[[Evidence, S], tuple[T, S]], zeros: S, has_answer: bool = False
) -> tuple[T, S]:
    size = rows_in_a_call(inputs.leaves.program, len(inputs.parameters.log_weights), has_answer)
    return over_tiles(size, evidence, visit, zeros, inputs.parameters)
