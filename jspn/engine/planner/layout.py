"""Gives every term a line of the board, and writes the plan's index arrays."""

import jax
import numpy as np

from jspn.engine.code_memory import make_room
from jspn.engine.dense import DenseSums
from jspn.engine.families import FamilyLeaves
from jspn.engine.plan import ROOT, SPARE, Plan, Readers, Stage
from jspn.engine.planner.packing import Groups, pack, table_blocks
from jspn.engine.planner.schedule import DENSE, Steps, schedule
from jspn.engine.planner.terms import Terms, rewrite
from jspn.engine.sparse import SparseSums
from jspn.engine.tables import Tables
from jspn.graph.dag import INDICATOR
from jspn.graph.ragged import offsets_of, owners, ranges, ranks
from jspn.model.circuit import Circuit
from jspn.model.params import default_float

CACHE_BYTES, MAX_TILE_BYTES = 2**20, 2**27
NO_VALUE = -1  # padding among nodes and groups, which nothing reads


def plan_of(circuit: Circuit) -> Plan:
    """The circuit's plan, which is made once."""

    def narrow(array: np.ndarray) -> np.ndarray:
        return array.astype(
            np.int32 if array.dtype.kind == "i" else default_float() if array.dtype.kind == "f" else bool
        )

    def make() -> Plan:
        make_room()
        return jax.tree.map(narrow, Layout(circuit).plan())

    return circuit.derived_arrays(("plan", default_float()), make)


class Layout:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.terms: Terms = rewrite(circuit)
        self.first_term = offsets_of(self.terms.num_terms)
        self.line = np.zeros(self.first_term[-1], np.int64)  # of each term
        self.num_lines = ROOT + 1

    def plan(self) -> Plan:
        circuit, terms = self.circuit, self.terms
        # In each run, the stage of its last unit comes last, so that the root is the last value.
        placed = [
            [self._place(steps, kind) for kind in list(dict.fromkeys(steps.kind[::-1].tolist()))[::-1]]
            for steps in schedule(terms)
        ]
        # Readers can be listed only now that all terms have their lines.
        factor = np.append(terms.factor, terms.num_nodes - 1)
        self.reader = np.append(self.line[terms.factor_term], ROOT)[np.argsort(factor, kind="stable")]
        self.num_readers = np.append(np.bincount(factor, minlength=terms.num_nodes), 0)
        self.first_reader = offsets_of(self.num_readers)[:-1]
        runs = tuple(tuple(Stage(start, sums, self._readers(nodes)) for start, sums, nodes in run) for run in placed)

        tables, leaves = self._tables()
        families = []
        for index, leaf_set in enumerate(circuit.leaf_sets):
            nodes = circuit.nodes_of(index)
            variable = circuit.graph.variable[nodes]
            families.append(
                FamilyLeaves(leaf_set.fixed, leaf_set.family, variable, nodes, np.unique(variable), len(leaves))
            )
            leaves = np.append(leaves, nodes)
        leaf_readers = jax.tree.map(lambda array: array[0], self._readers(leaves[None]))
        is_padding = np.ones(self.num_lines, bool)
        is_padding[self.line] = is_padding[[SPARE, ROOT]] = False
        return Plan(
            tables=tables,
            families=tuple(families),
            leaf_readers=leaf_readers,
            runs=runs,
            weight=terms.weight,
            weight_term=self.line[terms.weight_term],
            is_padding=is_padding,
            is_discrete=circuit.schema.is_discrete,
            size=circuit.schema.size,
            tile=self._tile(len(leaves) + len(leaf_readers.term) + int(tables.beyond.sum())),
        )

    def _place(self, steps: Steps, kind: int) -> tuple[np.ndarray, SparseSums | DenseSums, np.ndarray]:
        """One stage of a run. For each step: its first line, its sums, and the nodes they give."""
        circuit, terms, length = self.circuit, self.terms, int(steps.step[-1]) + 1
        units, step = steps.units[steps.kind == kind], steps.step[steps.kind == kind]
        term_step = np.repeat(step, terms.num_terms[units])
        sums: SparseSums | DenseSums
        if kind < DENSE:
            nodes = _by_step(step, terms.singles[units], length, NO_VALUE)
            sums = SparseSums(
                _by_step(term_step, np.repeat(ranks(step), terms.num_terms[units]), length, 0), nodes.shape[1]
            )
        else:
            block = units - sum(map(len, terms.unit_nodes()[: 1 + kind - DENSE]))
            nodes, edges = (array[block] for array in terms.dense[kind - DENSE])
            weight = edges + (circuit.weight_offsets[nodes] - circuit.graph.offsets[nodes])[..., None]
            sums = DenseSums(_by_step(step, weight, length, circuit.num_weights))
            nodes = _by_step(step, nodes, length, NO_VALUE).reshape(length, -1)
        start = self.num_lines + np.arange(length) * sums.num_terms
        self.num_lines += length * sums.num_terms
        self.line[ranges(self.first_term[units], terms.num_terms[units])] = start[term_step] + ranks(term_step)
        return start, sums, nodes

    def _readers(self, factors: np.ndarray) -> Readers:
        """The readers of nodes or groups, which are given as (steps, values)."""
        steps, width = factors.shape
        counts = self.num_readers[factors.ravel()]
        if counts.max() == 1:
            return Readers(np.append(self.reader, SPARE)[self.first_reader[factors]], None, width)
        step, source = np.divmod(owners(counts), width)
        term = self.reader[ranges(self.first_reader[factors.ravel()], counts)]
        return Readers(_by_step(step, term, steps, SPARE), _by_step(step, source, steps, 0), width)

    def _tables(self) -> tuple[Tables, np.ndarray]:
        """The tables, and the group at each row of their matrices."""
        circuit, terms = self.circuit, self.terms
        groups = Groups(circuit, terms.group_leaf, terms.group_sizes)
        blocks, factors = [], [np.zeros(0, int)]
        for packing in pack(groups):
            blocks.append(table_blocks(circuit, groups, packing))
            factors.append(np.full(blocks[-1].observed.entry.shape[:2], NO_VALUE))
            factors[-1][packing.block, packing.row] = terms.num_nodes + packing.groups
        counts = circuit.weight_counts[: circuit.num_leaves]
        tables = Tables(
            blocks=tuple(blocks),
            beyond=groups.beyond,
            leaf=owners(counts),
            value=ranges(np.zeros_like(counts), counts),
            variable=circuit.graph.variable[: len(counts)],
            indicated=np.where(circuit.graph.kind == INDICATOR, circuit.argument, -1)[: len(counts)],
            has_no_table=counts == 0,
        )
        return tables, np.concatenate(factors, axis=None)

    def _tile(self, leaf_lines: int) -> int:
        """Rows in a tile: enough to repay each step and each read of the weights, within memory."""
        row_bytes = 4 * (self.num_lines + leaf_lines)
        is_heavy = self.terms.dense or self.circuit.num_weights > 8 * row_bytes
        rows = 256 if is_heavy or row_bytes * 256 <= CACHE_BYTES else 128
        rows = min(rows, max(MAX_TILE_BYTES // row_bytes, 8))
        return 1 << (rows.bit_length() - 1)


def _by_step(step: np.ndarray, values: np.ndarray, length: int, padding: int) -> np.ndarray:
    """``values`` arranged as (steps, most in one step, …)."""
    rank = ranks(step)
    table = np.full((length, rank.max(initial=-1) + 1, *values.shape[1:]), padding, np.int32)
    table[step, rank] = values
    return table
