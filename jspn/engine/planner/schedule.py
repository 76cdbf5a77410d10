"""Orders units into steps: a step for each level, or many steps of one shape to scan over."""

from typing import NamedTuple

import numpy as np

from jspn.engine.planner.terms import Terms, unit_inputs
from jspn.graph.dag import Graph
from jspn.graph.ragged import offsets_of

NARROW, WIDE, DENSE = range(3)  # kinds of unit; blocks of the i-th dense shape are DENSE + i

MAX_UNROLLED = 7  # levels; each takes about 0.2 s to compile
MAX_LEVEL_LOAD = 4096  # a larger level leaves the cache, and is cut into steps
MAX_NARROW_LOAD = 256  # a larger unit would widen every step of a scan
MAX_PHASES = 10
STEP_LOADS = (1, 8, 16, 32, 64, 128, 256, 512)
STEP_COST = 16.0  # what a step costs by itself, in terms
COST = np.array([0.5, 1.0, 0.2])  # of a sum, a term and a reader


class Steps(NamedTuple):
    """Steps of one shape. Each has a stage for every kind among ``units``."""

    units: np.ndarray  # ordered by step
    step: np.ndarray
    kind: np.ndarray


def schedule(terms: Terms) -> list[Steps]:
    blocks = [len(dense.nodes) for dense in terms.dense]
    outputs = np.repeat([1, *(dense.nodes.shape[1] for dense in terms.dense)], [len(terms.singles), *blocks])
    readers = np.bincount(terms.factor, minlength=terms.num_nodes)
    read = [readers[nodes].sum(1) for nodes in terms.unit_nodes()]
    load = np.stack([outputs, terms.num_terms, np.concatenate(read)], axis=1)
    kind = np.repeat([NARROW, *range(DENSE, DENSE + len(blocks))], [len(terms.singles), *blocks])

    inputs = unit_inputs(terms)
    order = np.argsort(np.concatenate([nodes.min(1) for nodes in terms.unit_nodes()]))
    phase, level = _phases(inputs, order, kind)
    if level.max() >= MAX_UNROLLED and (load[kind == NARROW] @ COST > MAX_NARROW_LOAD).any():
        kind[(kind == NARROW) & (load @ COST > MAX_NARROW_LOAD)] = WIDE
        phase, level = _phases(inputs, order, kind)
    if len(np.unique(phase)) > MAX_PHASES:  # the kinds alternate, so every step runs them all
        phase, level = _phases(inputs, order, np.zeros_like(kind))

    runs = []
    for units in (np.flatnonzero(phase == p) for p in np.unique(phase)):
        units = units[np.argsort(level[units], kind="stable")]
        depth = level[units[-1]] + 1
        parts = [units[level[units] == i] for i in range(depth)] if depth <= MAX_UNROLLED else [units]
        for part in parts:
            step = np.zeros_like(part)
            if depth > MAX_UNROLLED or (load[part] @ COST).sum() > MAX_LEVEL_LOAD:
                step = _cheapest_steps(level[part] - level[part[0]], kind[part], load[part])
            by_step = np.argsort(step, kind="stable")
            runs.append(Steps(part[by_step], step[by_step], kind[part][by_step]))
    return runs


def _phases(inputs: Graph, order: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Runs every unit of one kind that can run, then the next kind, and so on round.

    Returns the phase of each unit, and its level among the units of that phase.
    """
    turn, num_kinds, span = (kind.max() - kind).tolist(), int(kind.max()) + 1, len(kind)
    offsets, children = inputs.offsets.data, inputs.children.data
    time = [0] * span  # phase · span + level
    for unit in order.tolist():
        ready = 1 + max(map(time.__getitem__, children[offsets[unit] : offsets[unit + 1]]), default=-1)
        wait = (turn[unit] - ready // span) % num_kinds
        time[unit] = (ready // span + wait) * span if wait else ready
    return np.divmod(np.array(time), span)


def _cheapest_steps(level: np.ndarray, kind: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Wide steps waste work on padding, and narrow ones on overhead. Tries several widths."""
    members = [np.flatnonzero(kind == k) for k in np.unique(kind)]
    best, best_cost = level, np.inf
    for step_load in STEP_LOADS:
        step, steps_of_level, stage_cost = np.zeros_like(level), np.zeros(level[-1] + 1, int), 0.0
        for units in members:
            step[units], capacity = _cut(level[units], load[units], step_load)
            np.maximum.at(steps_of_level, level[units], step[units] + 1)
            stage_cost += STEP_COST + capacity @ COST
        if (cost := steps_of_level.sum() * stage_cost) < best_cost:
            best, best_cost = step + offsets_of(steps_of_level)[level], cost
    return best


def _cut(level: np.ndarray, load: np.ndarray, step_load: int) -> tuple[np.ndarray, np.ndarray]:
    """Fills steps greedily. Returns each unit's step within its level, and the largest loads."""
    total = np.vstack([np.zeros(3, int), np.cumsum(load, axis=0)])
    capacity = np.maximum(np.ceil(step_load * total[-1] / total[-1, 1]), load.max(0))
    ends = [np.searchsorted(used, used[:-1] + room, "right") - 1 for used, room in zip(total.T, capacity, strict=True)]
    end = np.minimum.reduce([*ends, np.searchsorted(level, level, "right")]).data
    starts = [0]
    while starts[-1] < len(level):
        starts.append(end[starts[-1]])
    step = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return step - step[np.searchsorted(level, level)], np.diff(total[starts], axis=0).max(0)
