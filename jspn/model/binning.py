"""One graph with two readings: over the bins of its adaptive columns, and over their values."""

from dataclasses import replace

from jspn.model.circuit import Circuit


def over_bins(circuit: Circuit) -> Circuit:
    """The same circuit, with a categorical variable for each adaptive one."""
    if not circuit.schema.bins:
        return circuit
    coded = tuple(variable.coded for variable in circuit.variables)
    return circuit.derived("over bins", lambda: replace(circuit, variables=coded))
