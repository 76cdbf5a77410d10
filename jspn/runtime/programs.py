"""Keeps the programs of each circuit."""

from jspn.data.evidence import Evidence
from jspn.model.circuit import Circuit
from jspn.model.params import default_float
from jspn.planner.planning import plan
from jspn.planner.program import Program
from jspn.planner.sizes import chosen_sizes
from jspn.runtime.code_memory import make_room


def program_of(circuit: Circuit, is_soft: bool = False) -> Program:
    """The program of a circuit, which is planned once and then kept."""

    def planned() -> Program:
        make_room()
        return plan(circuit, is_soft)

    return circuit.derived_arrays(("program", is_soft, default_float(), chosen_sizes()), planned)


def program_for(circuit: Circuit, evidence: Evidence) -> Program:
    return program_of(circuit, evidence.log_potentials is not None)
