"""Gives every term a line of the board, and lists the lines that read each value."""

from typing import NamedTuple

import jax
import numpy as np

from jspn.engine.dense import DenseSums
from jspn.engine.pairs import PairSums
from jspn.engine.plan import ROOT, SPARE, LeafReaders, Readers
from jspn.engine.planner.padding import NO_VALUE, Room, in_rows
from jspn.engine.planner.schedule import DENSE, Steps
from jspn.engine.planner.terms import Terms
from jspn.engine.shared import SharedSums
from jspn.engine.sparse import SparseSums
from jspn.graph.ragged import offsets_of, owners, ranges, ranks
from jspn.model.circuit import Circuit


class PlacedStage(NamedTuple):
    """Every array has the steps on its first axis."""

    start: np.ndarray  # the first line
    sums: SparseSums | DenseSums | SharedSums
    nodes: np.ndarray  # (steps, sums): the node whose value each sum is
    shared: DenseSums | None  # the one block behind `SharedSums`, which has no such axis


class Board(NamedTuple):
    runs: list[list[PlacedStage]]
    line: np.ndarray  # of each term
    num_lines: int

    def is_padding(self) -> np.ndarray:
        result = np.ones(self.num_lines, bool)
        result[self.line] = result[[SPARE, ROOT]] = False
        return result


def place_terms(circuit: Circuit, terms: Terms, runs: list[Steps], room: Room) -> Board:
    """The terms of a stage get consecutive lines, step after step."""
    first_term = offsets_of(terms.num_terms)
    line, num_lines, placed = np.zeros(first_term[-1], np.int64), ROOT + 1, []
    for steps in runs:
        stages, num_steps = [], int(steps.step[-1]) + 1
        # The root is the last unit of the last run, and its value must be the last to be computed.
        for kind in sorted(np.unique(steps.kind).tolist(), key=lambda kind: kind == steps.kind[-1]):
            units, step = steps.units[steps.kind == kind], steps.step[steps.kind == kind]
            if kind < DENSE:
                sums, nodes, shared = _sparse_sums(terms, units, step, num_steps, room)
            else:
                sums, nodes, shared = _dense_sums(circuit, terms, kind - DENSE, units, step, num_steps)
            start = num_lines + np.arange(num_steps) * sums.num_terms
            term_step = np.repeat(step, terms.num_terms[units])
            line[ranges(first_term[units], terms.num_terms[units])] = start[term_step] + ranks(term_step)
            num_lines += num_steps * sums.num_terms
            stages.append(PlacedStage(start, sums, nodes, shared))
        placed.append(stages)
    return Board(placed, line, num_lines)


Sums = tuple[SparseSums | DenseSums | SharedSums, np.ndarray, DenseSums | None]  # as in `PlacedStage`


def _sparse_sums(terms: Terms, units: np.ndarray, step: np.ndarray, num_steps: int, room: Room) -> Sums:
    nodes = in_rows(step, terms.singles[units], (num_steps, room.sums), NO_VALUE)
    term_step, sum_in_step = (np.repeat(each, terms.num_terms[units]) for each in (step, ranks(step)))
    return SparseSums(in_rows(term_step, sum_in_step, (num_steps, room.terms), 0), nodes.shape[1]), nodes, None


def _dense_sums(
    circuit: Circuit, terms: Terms, shape: int, units: np.ndarray, step: np.ndarray, num_steps: int
) -> Sums:
    first_unit = len(terms.singles) + sum(len(blocks.nodes) for blocks in terms.dense[:shape])
    blocks = terms.dense[shape]
    nodes = blocks.nodes[units - first_unit]
    position = blocks.position if len(blocks.position) == 1 else blocks.position[units - first_unit]
    first, placed = circuit.first_weight[nodes].astype(np.int32), in_rows(step, nodes, (num_steps, 0), NO_VALUE)
    if not blocks.num_left and len(nodes) > 1 and (first == first[:1]).all() and (position == position[:1]).all():
        weight = first[:1, :, None] + position[:1]
        return SharedSums(placed.shape[1], *weight.shape[1:]), placed.reshape(num_steps, -1), DenseSums(weight)
    weight = in_rows(step, first[..., None] + position.astype(np.int32), (num_steps, 0), circuit.num_weights)
    sums = PairSums(weight, blocks.num_left) if blocks.num_left else DenseSums(weight)
    return sums, placed.reshape(num_steps, -1), None


class ReadingLines(NamedTuple):
    """The lines that read each node and group. `NO_VALUE` has none."""

    lines: np.ndarray
    first: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(terms: Terms, board: Board) -> "ReadingLines":
        factor = np.append(terms.factor, terms.num_nodes - 1)
        lines = np.append(board.line[terms.factor_term], ROOT)
        count = np.append(np.bincount(factor, minlength=terms.num_nodes), 0)
        return ReadingLines(lines[np.argsort(factor, kind="stable")], offsets_of(count)[:-1], count)

    def readers(self, factors: np.ndarray, least: int) -> Readers:
        """The readers of nodes or groups, which are given as (steps, values)."""
        num_steps, num_values = factors.shape
        counts = self.counts[factors.ravel()]
        if counts.max() == 1 and not least:
            return Readers(np.append(self.lines, SPARE)[self.first[factors]], None, num_values)
        step, value = np.divmod(owners(counts), num_values)
        lines, shape = self.lines[ranges(self.first[factors.ravel()], counts)], (num_steps, least)
        return Readers(in_rows(step, lines, shape, SPARE), in_rows(step, value, shape, 0), num_values)


def leaf_readers(reading: ReadingLines, groups: np.ndarray, num_lines: int, room: Room) -> LeafReaders:
    readers = jax.tree.map(lambda one_step: one_step[0], reading.readers(groups[None], room.leaves))
    if room.leaves:
        return LeafReaders(None, readers, None)
    has_one_each = readers.source is None
    line, source = readers.term, np.arange(len(groups)) if has_one_each else readers.source
    is_first, is_other = (line != SPARE) & (ranks(line) == 0), (line != SPARE) & (ranks(line) > 0)
    group = np.full(num_lines, -1)
    group[line[is_first]] = source[is_first]
    others = Readers(line[is_other], source[is_other], len(groups))
    return LeafReaders(group, others, line if has_one_each else None)
