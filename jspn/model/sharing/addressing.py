"""From a name, or a node's number, to nodes and to the places of their parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import FAMILY
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.naming import addressed, unknown_name
from jspn.tracing import compiled

Name = str | int
Names = Sequence[Name] | Name


def nodes_named(circuit: Circuit, name: Name) -> np.ndarray:
    """One node for each label that a name addresses, in the shape in which they are stacked."""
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


class Frozen(NamedTuple):
    """Parameters that a step must leave as they are."""

    mask: Params | None = None  # Booleans in the form of `Params`; None if there are none

    @classmethod
    def of(cls, circuit: Circuit, names: Names | None) -> "Frozen":
        if names is None or (isinstance(names, list | tuple) and not names):
            return cls()
        is_frozen = all_nodes_named(circuit, names)
        is_held = np.zeros(circuit.num_weights + 1, bool)  # the last is for the padding of factors
        is_held[circuit.factors_of(circuit.weights_of(np.flatnonzero(is_frozen & circuit.is_owner)))] = True
        if circuit.shared is not None:
            entries = circuit.shared.entries_of(_all_named(distributions_named, circuit, names))
            is_held[circuit.weight_offsets[-1] + entries] = True
        is_held = is_held[:-1]
        if not is_held.any() and not (is_frozen & (circuit.graph.kind >= FAMILY)).any():
            raise StructureError(f"{names!r} has no parameters to freeze; name a sum or a leaf")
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
