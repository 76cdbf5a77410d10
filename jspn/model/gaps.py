"""What EM counts nothing for, in a circuit with ties: missing cells, and the padding after a sequence.

That is still EM, with fewer hidden variables, and for an HMM it is Baum-Welch.
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import FAMILY
from jspn.graph.scopes import spans_of
from jspn.leaves.inputs import Input
from jspn.model.circuit import Circuit


class Gaps(NamedTuple):
    spans: np.ndarray  # (nodes, 2): no flow enters a sum if the columns from the first to before the second are missing
    skips_tables: bool  # whether a table counts nothing where its cell is missing


def gaps_of(circuit: Circuit) -> Gaps:
    """Unless others were stated, a node's span is its scope, in which inputs have no part."""

    def of_scopes() -> Gaps:
        inputs = [FAMILY + index for index, each in enumerate(circuit.leaf_sets) if each.family is Input]
        is_variable = circuit.graph.is_leaf & ~np.isin(circuit.graph.kind, inputs)
        return Gaps(spans_of(circuit.graph, is_variable), circuit.has_ties)

    return circuit.derived("gaps", of_scopes)


def state_gaps(circuit: Circuit, gaps: Gaps) -> None:
    """For a new circuit that stands for another, whose ties and missing cells are not its own."""
    circuit.derived("gaps", lambda: gaps)
