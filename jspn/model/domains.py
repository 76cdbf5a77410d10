"""Counts that are declared without a bound, but to which a circuit's leaves give finitely many values."""

from dataclasses import replace

import numpy as np

from jspn.columns.from_leaves import table_sizes
from jspn.graph.dag import FAMILY
from jspn.model.circuit import Circuit


def with_finite_domains(circuit: Circuit) -> Circuit:
    """The same circuit, in which a count whose leaves are all tables has only their values.

    The product of a Poisson and a constraint is such a count. It stays unbounded in the model itself, so that
    a larger value has probability zero, and is no error.
    """

    def narrowed() -> Circuit | None:
        graph, schema = circuit.graph, circuit.schema
        is_finite = schema.is_discrete & np.isinf(schema.size)
        is_finite[graph.variable[graph.kind >= FAMILY]] = False
        if not is_finite.any():
            return None
        sizes = table_sizes(graph, circuit.argument, circuit.num_variables).tolist()
        variables = (
            replace(variable, size=size) if own else variable
            for variable, size, own in zip(circuit.variables, sizes, is_finite, strict=True)
        )
        return replace(circuit, variables=tuple(variables))

    return circuit.derived("finite domains", narrowed) or circuit
