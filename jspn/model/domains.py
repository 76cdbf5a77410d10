"""Counts that are declared without a bound, but to which a circuit's leaves give finitely many values."""

from dataclasses import replace

from jspn.model.circuit import Circuit


def with_finite_domains(circuit: Circuit) -> Circuit:
    """The same circuit, in which such a count has only the values that its `Schema` lists."""
    sizes = circuit.schema.num_values.tolist()
    variables = tuple(replace(each, size=size or None) for each, size in zip(circuit.variables, sizes, strict=True))
    return circuit if variables == circuit.variables else replace(circuit, variables=variables)
