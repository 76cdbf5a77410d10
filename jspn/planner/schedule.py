"""Orders the units into steps, and the steps into scanned groups.

A shallow circuit gets a group for each level. A deep one is cut into many steps of one shape, which
are scanned, so that compile time does not depend on depth.
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import Graph
from jspn.graph.ragged import owners, ranks
from jspn.planner.sizes import chosen_sizes, limits
from jspn.planner.terms import Terms

NARROW, WIDE, DENSE = range(3)  # kinds of unit; blocks of the i-th dense shape are DENSE + i

MAX_UNROLLED = 7  # levels; each takes about 0.2 s to compile
MAX_LEVEL_STEPS = 8  # of the widest; a larger level leaves the cache, and is cut into steps
MAX_TURNS = 10
SMALL_CIRCUIT, MAX_SMALL_GROUPS = 64, 4  # so few terms do not repay compiling more groups than these
LOAD_OF_A_TURN, MAX_LARGE_TURNS = 2000, 40  # a circuit with this much work for each turn repays compiling more of them
EDGES_AS_A_SUM = 8  # so many edges of a dense block cost as much as one more sum
COST = np.array([0.5, 1.0, 0.2])  # of a sum, a term and a factor


class Steps(NamedTuple):
    """A scanned group: steps of one shape. Each has a layer for every kind among ``units``."""

    units: np.ndarray  # ordered by step
    step: np.ndarray  # of each
    kind: np.ndarray  # of each


class Units(NamedTuple):
    inputs: Graph  # the units that each unit reads
    order: np.ndarray  # inputs first
    kind: np.ndarray
    load: np.ndarray  # (units, 3): sums, terms and factors


def schedule(terms: Terms, inputs: Graph) -> list[Steps]:
    units = _units_of(terms, inputs)
    turn, level = _take_turns(units, units.kind)
    is_wide = (units.kind == NARROW) & (units.load @ COST > _widths()[-1] / 2)  # it would widen every step
    if level.max() >= MAX_UNROLLED and is_wide.any():
        units = units._replace(kind=np.where(is_wide, WIDE, units.kind))
        turn, level = _take_turns(units, units.kind)
    affordable = np.clip((units.load @ COST).sum() / LOAD_OF_A_TURN, MAX_TURNS, MAX_LARGE_TURNS)
    if len(np.unique(turn)) > affordable:  # the kinds alternate, so every step runs them all
        turn, level = _take_turns(units, np.zeros_like(units.kind))

    groups = []
    for each in np.unique(turn):
        members = np.flatnonzero(turn == each)
        members = members[np.argsort(level[members], kind="stable")]
        depth = level[members[-1]] + 1
        if depth > MAX_UNROLLED:
            groups.append(_cheapest_steps(units, members, level[members]))
        else:
            groups += [_one_level(units, members[level[members] == height]) for height in range(depth)]
    if len(groups) > MAX_SMALL_GROUPS and units.load[:, 1].sum() <= SMALL_CIRCUIT:
        level = _take_turns(units, np.zeros_like(units.kind))[1]
        return [_cheapest_steps(units, np.argsort(level, kind="stable"), np.sort(level))]
    return groups


def _widths() -> tuple[int, ...]:
    step = chosen_sizes().step
    return limits().step_widths if step is None else (step,)


def _units_of(terms: Terms, inputs: Graph) -> Units:
    nodes = terms.unit_nodes()
    counts = [len(each) for each in nodes]
    sums = np.repeat([each.shape[1] for each in nodes], counts)
    factors = np.bincount(owners(terms.num_terms)[terms.factor_term], minlength=len(sums))
    first_node = np.concatenate([each.min(1) for each in nodes])
    width = terms.num_terms.copy()  # the products of a Tucker block are no terms, but they fill the cache
    width[counts[0] :] = np.repeat([blocks.position.shape[2] for blocks in terms.dense], counts[1:])
    sums[counts[0] :] *= 1 + width[counts[0] :] // EDGES_AS_A_SUM
    return Units(
        inputs=inputs,
        order=np.argsort(first_node),
        kind=np.repeat([NARROW, *range(DENSE, DENSE + len(terms.dense))], counts),
        load=np.stack([sums, width, factors], axis=1),
    )


def _take_turns(units: Units, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kinds take turns, and in a turn every unit of that kind runs that can.

    Returns the turn of each unit, and its level among the units of that turn.
    """
    num_kinds, num_units = int(kind.max()) + 1, len(kind)
    first_turn = (kind.max() - kind).tolist()
    offsets, inputs = units.inputs.offsets.data, units.inputs.children.data
    time = [0] * num_units  # turn · num_units + level
    for unit in units.order.tolist():
        ready = 1 + max(map(time.__getitem__, inputs[offsets[unit] : offsets[unit + 1]]), default=-1)
        turn = ready // num_units
        wait = (first_turn[unit] - turn) % num_kinds
        time[unit] = (turn + wait) * num_units if wait else ready
    return np.divmod(np.array(time), num_units)


def _one_level(units: Units, members: np.ndarray) -> Steps:
    level = np.zeros_like(members)
    if (units.load[members] @ COST).sum() > MAX_LEVEL_STEPS * _widths()[-1]:
        return _cheapest_steps(units, members, level)
    return Steps(members, level, units.kind[members])


def _cheapest_steps(units: Units, members: np.ndarray, level: np.ndarray) -> Steps:
    """Wide steps waste work on padding, and narrow ones on overhead. Tries several widths."""
    members, earliest = _in_line(units, members, level)
    kind = units.kind[members]
    load = np.stack([units.load[members] * (kind == each)[:, None] for each in np.unique(kind)], axis=1)
    before = np.cumsum(np.pad(load, ((1, 0), (0, 0), (0, 0))), axis=0)  # (units + 1, kinds, 3)

    def cost(starts: np.ndarray) -> float:
        return float((len(starts) - 1) * (limits().step_cost + np.diff(before[starts], axis=0).max(0) @ COST).sum())

    rooms = (np.maximum(np.ceil(width * before[-1] / before[-1, :, 1:2]), load.max(0)) for width in _widths())
    return Steps(members, owners(np.diff(min((_starts(before, room, earliest) for room in rooms), key=cost))), kind)


def _in_line(units: Units, members: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members in the order of their steps, and for each the first with which it may share a step.

    Within a level, those that are needed soonest come first, so that the next level can fill up the last step.
    """
    place = np.full(len(units.kind), -1)
    place[members] = np.arange(len(members))
    parent = owners(units.inputs.fan_in[members])
    read = place[units.inputs.children[units.inputs.edges_of(members)]]
    parent, read = parent[read >= 0], read[read >= 0]

    needed_at = np.full(len(members), level[-1] + 1)
    np.minimum.at(needed_at, read, level[parent])
    order = np.lexsort([needed_at, level])
    alike = (level * (units.kind.max() + 1) + units.kind[members])[order]
    order = order[np.lexsort([ranks(alike) / np.bincount(alike)[alike], level])]  # the kinds of a level take turns

    position, earliest = np.argsort(order), np.zeros(len(members), int)
    np.maximum.at(earliest, position[parent], position[read] + 1)
    return members[order], np.maximum.accumulate(earliest)


def _starts(before: np.ndarray, room: np.ndarray, earliest: np.ndarray) -> np.ndarray:
    """Fills steps in order, each until its room is used or a unit reads another of that step."""
    end = np.searchsorted(earliest, np.arange(len(earliest)), "right")  # of a step that starts at each unit
    for used, limit in zip(before.reshape(len(before), -1).T, room.ravel(), strict=True):
        end = np.minimum(end, np.searchsorted(used, used[:-1] + limit, "right") - 1)
    starts, end_of = [0], end.data
    while starts[-1] < len(end):
        starts.append(end_of[starts[-1]])
    return np.array(starts)
