"""Orders the units into steps, and the steps into runs.

A shallow circuit gets a run for each level. A deep one is cut into many steps of one shape, which
are scanned, so that compile time does not depend on depth.
"""

from typing import NamedTuple

import numpy as np

from jspn.engine.planner.terms import Terms
from jspn.engine.sizes import chosen_sizes, limits
from jspn.graph.dag import SUM, Graph
from jspn.graph.ragged import offsets_of, owners

NARROW, WIDE, DENSE = range(3)  # kinds of unit; blocks of the i-th dense shape are DENSE + i

MAX_UNROLLED = 7  # levels; each takes about 0.2 s to compile
MAX_LEVEL_STEPS = 8  # of the widest; a larger level leaves the cache, and is cut into steps
MAX_TURNS = 10
LOAD_OF_A_TURN, MAX_LARGE_TURNS = 2000, 40  # a circuit with this much work for each turn repays compiling more of them
COST = np.array([0.5, 1.0, 0.2])  # of a sum, a term and a reader


class Steps(NamedTuple):
    """A run: steps of one shape. Each has a stage for every kind among ``units``."""

    units: np.ndarray  # ordered by step
    step: np.ndarray  # of each
    kind: np.ndarray  # of each


class Units(NamedTuple):
    inputs: Graph  # the units that each unit reads
    order: np.ndarray  # inputs first
    kind: np.ndarray
    load: np.ndarray  # (units, 3): sums, terms and readers


def schedule(terms: Terms) -> list[Steps]:
    units = _units_of(terms)
    turn, level = _take_turns(units, units.kind)
    is_wide = (units.kind == NARROW) & (units.load @ COST > _widths()[-1] / 2)  # it would widen every step
    if level.max() >= MAX_UNROLLED and is_wide.any():
        units = units._replace(kind=np.where(is_wide, WIDE, units.kind))
        turn, level = _take_turns(units, units.kind)
    affordable = np.clip((units.load @ COST).sum() / LOAD_OF_A_TURN, MAX_TURNS, MAX_LARGE_TURNS)
    if len(np.unique(turn)) > affordable:  # the kinds alternate, so every step runs them all
        turn, level = _take_turns(units, np.zeros_like(units.kind))

    runs = []
    for each in np.unique(turn):
        members = np.flatnonzero(turn == each)
        members = members[np.argsort(level[members], kind="stable")]
        depth = level[members[-1]] + 1
        if depth > MAX_UNROLLED:
            runs.append(_cheapest_steps(units, members, level[members]))
        else:
            runs += [_one_level(units, members[level[members] == height]) for height in range(depth)]
    return runs


def level_by_level(terms: Terms, least_steps: int) -> Steps:
    """One run with a step for each level, after as many empty steps as make ``least_steps``."""
    units = _units_of(terms)
    _, level = _take_turns(units, units.kind)
    members = np.argsort(level, kind="stable")
    return Steps(members, level[members] + max(least_steps - 1 - level.max(), 0), units.kind[members])


def _widths() -> tuple[int, ...]:
    step = chosen_sizes().step
    return limits().step_widths if step is None else (step,)


def _units_of(terms: Terms) -> Units:
    nodes = terms.unit_nodes()
    counts = [len(each) for each in nodes]
    num_readers = np.bincount(terms.factor, minlength=terms.num_nodes)
    sums = np.repeat([each.shape[1] for each in nodes], counts)
    readers = np.concatenate([num_readers[each].sum(1) for each in nodes])
    first_node = np.concatenate([each.min(1) for each in nodes])
    width = terms.num_terms.copy()  # the products of a block of pairs have no lines, but they fill the cache
    width[counts[0] :] = np.repeat([blocks.position.shape[2] for blocks in terms.dense], counts[1:])
    return Units(
        inputs=_inputs_of_units(terms),
        order=np.argsort(first_node),
        kind=np.repeat([NARROW, *range(DENSE, DENSE + len(terms.dense))], counts),
        load=np.stack([sums, width, readers], axis=1),
    )


def _inputs_of_units(terms: Terms) -> Graph:
    unit_of = np.full(terms.num_nodes + len(terms.groups.sizes), -1, np.int32)  # groups belong to none
    count = 0
    for nodes in terms.unit_nodes():
        unit_of[nodes] = count + np.arange(len(nodes))[:, None]
        count += len(nodes)
    reader, read = owners(terms.num_terms)[terms.factor_term].astype(np.int64), unit_of[terms.factor]
    reader, read = np.divmod(np.unique((reader * count + read)[read >= 0]), count)
    return Graph(np.full(count, SUM), offsets_of(np.bincount(reader, minlength=count)), read, np.full(count, -1))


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
    kind, load = units.kind[members], units.load[members]
    best, best_cost = level, np.inf
    for width in _widths():
        step_in_level, steps_of_level, step_cost = np.zeros_like(level), np.zeros(level[-1] + 1, int), 0.0
        for own in (kind == each for each in np.unique(kind)):
            step_in_level[own], largest_load = _fill_steps(level[own], load[own], width)
            np.maximum.at(steps_of_level, level[own], step_in_level[own] + 1)
            step_cost += limits().step_cost + largest_load @ COST
        cost = steps_of_level.sum() * step_cost
        if cost < best_cost:
            best, best_cost = offsets_of(steps_of_level)[level] + step_in_level, cost
    by_step = np.argsort(best, kind="stable")
    return Steps(members[by_step], best[by_step], kind[by_step])


def _fill_steps(level: np.ndarray, load: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Fills steps of about ``width`` terms in order. Returns each unit's step in its level, and the largest loads."""
    before = np.vstack([np.zeros(3, int), np.cumsum(load, axis=0)])  # the load of all earlier units
    load_of_a_term = before[-1] / before[-1, 1]
    room = np.maximum(np.ceil(width * load_of_a_term), load.max(0))

    end = np.searchsorted(level, level, "right")  # of a step that starts at each unit
    for used, limit in zip(before.T, room, strict=True):
        end = np.minimum(end, np.searchsorted(used, used[:-1] + limit, "right") - 1)
    starts, end_of = [0], end.data
    while starts[-1] < len(level):
        starts.append(end_of[starts[-1]])

    step = owners(np.diff(starts))
    first_in_level = np.searchsorted(level, level)
    return step - step[first_in_level], np.diff(before[starts], axis=0).max(0)
