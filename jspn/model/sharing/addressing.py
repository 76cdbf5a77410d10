"""From a name, or a node's number, to nodes and to shared distributions."""

from collections.abc import Callable, Sequence

import numpy as np

from jspn.errors import StructureError
from jspn.model.circuit import Circuit
from jspn.model.sharing.naming import addressed, unknown_name

Name = str | int
Names = Sequence[Name] | Name


def _table_or_node(circuit: Circuit, name: Name) -> Name:
    """Where a network's tables are named by numbers, a number is such a name, and never a node's number."""
    is_number = isinstance(name, int | np.integer) and not isinstance(name, bool)
    labels = circuit.shared.labels if is_number and circuit.shared is not None and circuit.has_network else ()
    return str(name) if any(label.removeprefix("-").isdecimal() for label in labels) else name


def nodes_named(circuit: Circuit, name: Name) -> np.ndarray:
    """One node for each label that a name addresses, in the shape in which they are stacked."""
    name = _table_or_node(circuit, name)
    if isinstance(name, int | np.integer) and not isinstance(name, bool):
        if not 0 <= name < circuit.num_nodes:
            raise StructureError(f"there is no node {name}: they are 0 to {circuit.num_nodes - 1}")
        return np.array(name)
    if not isinstance(name, str):
        raise TypeError(f"a name is text or a node's number, not {name!r}")
    found = addressed(circuit.naming.labels if circuit.naming else (), name)
    if circuit.naming is not None and found.size:
        return np.asarray(circuit.derived("first nodes", circuit.naming.first_nodes)[found])
    if not distributions_named(circuit, name).size:
        raise unknown_name(name, circuit.names)
    return found


def distributions_named(circuit: Circuit, name: Name) -> np.ndarray:
    """The shared distributions that a name addresses, in the shape in which they are stacked."""
    name = _table_or_node(circuit, name)
    return (
        addressed(circuit.shared.labels, name)
        if circuit.shared and isinstance(name, str) and name
        else np.zeros(0, int)
    )


def all_nodes_named(circuit: Circuit, names: Names) -> np.ndarray:
    """Whether each node has one of these names. Tied nodes go together."""
    return np.isin(circuit.owner, circuit.owner[all_named(nodes_named, circuit, names)])


def all_named(find: Callable[[Circuit, Name], np.ndarray], circuit: Circuit, names: Names) -> np.ndarray:
    """All that ``find`` gives for one name or several, in one flat array."""
    listed = [names] if isinstance(names, str | int | np.integer) else names
    return np.concatenate([np.zeros(0, int), *(find(circuit, name).ravel() for name in listed)])
