"""From a name, or a node's number, to nodes and to the places of their parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import FAMILY
from jspn.model.circuit import Circuit
from jspn.model.lookups import Lookups
from jspn.model.params import Params
from jspn.model.sharing.naming import addressed, unknown_name
from jspn.tracing import compiled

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
    return np.isin(circuit.owner, circuit.owner[_all_named(nodes_named, circuit, names)])


def _all_named(find: Callable[[Circuit, Name], np.ndarray], circuit: Circuit, names: Names) -> np.ndarray:
    listed = [names] if isinstance(names, str | int | np.integer) else names
    return np.concatenate([np.zeros(0, int), *(find(circuit, name).ravel() for name in listed)])


def _weights_of(circuit: Circuit, is_chosen: np.ndarray) -> np.ndarray:
    """(weights,): whether one of the chosen nodes reads each of the log-weights."""
    is_read = np.zeros(circuit.num_weights + 1, bool)  # the last is for the padding of factors
    is_read[circuit.factors_of(circuit.weights_of(np.flatnonzero(is_chosen & circuit.is_owner)))] = True
    return is_read[:-1]


class Frozen(NamedTuple):
    """Parameters that a step must leave as they are."""

    mask: Params | None = None  # Booleans in the form of `Params`; None if there are none

    @classmethod
    def of(cls, circuit: Circuit, names: Names | None) -> "Frozen":
        """The nodes with these names, and in any case those that hold the circuit's functions."""
        is_frozen = Lookups.of(circuit).is_fixed
        has_names = not (names is None or (isinstance(names, list | tuple) and not names))
        if not (has_names or is_frozen.any()):
            return cls()
        is_held = _weights_of(circuit, is_frozen)
        if names is not None and has_names:
            is_named = all_nodes_named(circuit, names)
            of_names = _weights_of(circuit, is_named)
            if circuit.shared is not None:
                entries = circuit.shared.entries_of(_all_named(distributions_named, circuit, names))
                of_names[circuit.weight_offsets[-1] + entries] = True
            if not of_names.any() and not (is_named & (circuit.graph.kind >= FAMILY)).any():
                raise StructureError(f"{names!r} has no parameters to freeze; name a sum or a leaf")
            is_frozen, is_held = is_frozen | is_named, is_held | of_names
        leaves = {
            each.name: {
                key: is_frozen[circuit.owners_of(index)].reshape(-1, *[1] * (array.ndim - 1))
                for key, array in each.initial.items()
            }
            for index, each in enumerate(circuit.leaf_sets)
        }
        return cls(Params(is_held, leaves))  # type: ignore[arg-type]

    def restored(self, old: Params, new: Params) -> Params:
        return new if self.mask is None else _where(self.mask, old, new)


@compiled()
def _where(mask: Params, chosen: Params, otherwise: Params) -> Params:
    result: Params = jax.tree.map(jnp.where, mask, chosen, otherwise)
    return result
