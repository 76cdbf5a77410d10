"""From a circuit to its plan, step by step. docs/architecture.md follows a small circuit through them."""

from typing import Any

import jax
import numpy as np

from jspn.columns.from_leaves import table_sizes
from jspn.engine.code_memory import make_room
from jspn.engine.leaves.one_hot import MAX_FEATURES
from jspn.engine.plan import SPARE, Plan, Stage
from jspn.engine.planner.blocks import find_dense_blocks
from jspn.engine.planner.board import ReadingLines, leaf_readers, place_terms
from jspn.engine.planner.indicators import Folded, fold_indicators
from jspn.engine.planner.leaves import Leaves, plan_leaves, ways_of_leaves
from jspn.engine.planner.padding import NO_VALUE, STANDARD, Room, padded
from jspn.engine.planner.schedule import level_by_level, schedule
from jspn.engine.planner.terms import find_terms
from jspn.engine.sizes import chosen_sizes, limits, power_of_two_in
from jspn.model.circuit import Circuit
from jspn.model.gaps import gaps_of
from jspn.model.params import default_float

CACHE_BYTES = 2**20
STANDARD_TILE = 32


def plan_of(circuit: Circuit, standard: bool = False) -> Plan:
    """The circuit's plan, which is made once. A ``standard`` one is for a circuit that `fits_standard`."""

    def make() -> Plan:
        if not standard:
            make_room()
        return narrowed(make_plan(circuit, STANDARD if standard else Room()))

    return circuit.derived_arrays(("plan", standard, default_float(), chosen_sizes()), make)


def fits_standard(circuit: Circuit) -> bool:
    """Whether the circuit is small enough for the shapes that share compiled code."""

    def fits() -> bool:
        return (
            circuit.num_variables <= STANDARD.variables
            and not circuit.schema.bins
            and not circuit.names
            and circuit.num_leaves < STANDARD.leaves  # the last leaf and the last weight are spare
            and circuit.num_weights < STANDARD.weights
            and circuit.num_edges <= STANDARD.weights
            and circuit.num_nodes <= 2 * STANDARD.leaves
            and table_sizes(circuit.graph, circuit.argument, circuit.num_variables).sum() <= STANDARD.features
            and folded(circuit).source is None
        )

    return circuit.derived("fits standard", fits)


def folded(circuit: Circuit) -> Folded:
    """The circuit that the plan is really of."""
    result = circuit.derived("folded", lambda: fold_indicators(circuit))
    return result or Folded(circuit, None)


def make_plan(circuit: Circuit, room: Room) -> Plan:
    is_standard = room == STANDARD
    circuit, source = folded(circuit)
    dense = [] if is_standard else find_dense_blocks(circuit.graph, circuit.first_weight)
    terms = find_terms(circuit, dense, ways_of_leaves(circuit, room))
    steps = [level_by_level(terms, room.steps)] if is_standard else schedule(terms)
    board = place_terms(circuit, terms, steps, room)
    leaves = plan_leaves(circuit, terms.groups, room)

    reading = ReadingLines.of(terms, board)
    runs = tuple(
        tuple(
            Stage(each.start, each.sums, reading.readers(each.nodes, room.terms), each.nodes if circuit.names else None)
            for each in run
        )
        for run in board.runs
    )
    groups = np.where(leaves.groups == NO_VALUE, NO_VALUE, terms.num_nodes + leaves.groups)
    of_leaves = leaf_readers(reading, groups, board.num_lines, room)
    lines = board.num_lines + len(groups) + int(reading.counts[groups].sum()) + circuit.num_variables
    return Plan(
        tables=leaves.tables,
        families=leaves.families,
        leaf_readers=of_leaves,
        runs=runs,
        shared=tuple(tuple(stage.shared for stage in run) for run in board.runs),
        spans=gaps_of(circuit).spans if circuit.names else None,
        skips_missing_tables=circuit.has_ties and gaps_of(circuit).skips_tables,
        has_ties=circuit.has_ties,
        weight=padded(terms.weight, room.weights, room.weights),  # log 1 follows the weights
        weight_term=padded(board.line[terms.weight_term], room.weights, SPARE),
        source=source,
        is_padding=board.is_padding(),
        is_discrete=padded(circuit.schema.is_discrete, room.variables, True),
        size=padded(circuit.schema.size, room.variables, 1),
        num_steps=np.array(len(np.unique(steps[0].step))) if is_standard else None,
        tile=STANDARD_TILE if is_standard else chosen_sizes().tile or _rows_in_a_tile(lines, leaves, bool(dense)),
    )


def _rows_in_a_tile(lines: int, leaves: Leaves, has_dense_blocks: bool) -> int:
    """Enough to repay each step and each read of the weights, within memory."""
    matrices = [block.observed for block in leaves.tables.blocks]
    row_bytes = 4 * (lines + max((min(each.value.size, MAX_FEATURES) for each in matrices), default=0))
    has_many_weights = has_dense_blocks or len(leaves.tables.leaf) > 8 * row_bytes
    rows = limits().tile_rows
    if limits().is_cpu and not has_many_weights and row_bytes * rows > CACHE_BYTES:
        rows //= 2
    return power_of_two_in(min(rows, max(limits().tile_bytes // row_bytes, 8)))


def narrowed(tree: Any) -> Any:
    """With 32-bit indices, and floats of the default precision."""
    types = {"i": np.dtype(np.int32), "f": default_float(), "b": np.dtype(bool)}
    return jax.tree.map(lambda array: np.asarray(array, types[np.asarray(array).dtype.kind]), tree)
