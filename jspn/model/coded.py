"""One graph with two readings: over the values of its variables, and over the codes of their codebooks."""

from dataclasses import replace

from jspn.model.circuit import Circuit


def over_codes(circuit: Circuit) -> Circuit:
    """The same circuit, with a categorical variable for each that has a codebook."""
    if not circuit.schema.codebooks:
        return circuit
    coded = tuple(variable.coded for variable in circuit.variables)
    return circuit.derived("over codes", lambda: replace(circuit, variables=coded))
