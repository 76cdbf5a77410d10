"""From a name, or a node's number, to nodes and to the places of their parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import FAMILY
from jspn.model.circuit import Circuit
from jspn.model.naming import unknown_name
from jspn.model.params import Params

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
    if circuit.naming is None:
        raise unknown_name(name, ())
    return np.asarray(circuit.derived("first nodes", circuit.naming.first_nodes)[circuit.naming.addressed(name)])


def all_nodes_named(circuit: Circuit, names: Names) -> np.ndarray:
    """Whether each node has one of these names. Tied nodes go together."""
    listed = [names] if isinstance(names, str | int | np.integer) else names
    nodes = np.concatenate([np.zeros(0, int), *(nodes_named(circuit, name).ravel() for name in listed)])
    return np.isin(circuit.owner, circuit.owner[nodes])


class Frozen(NamedTuple):
    """Parameters that a step must leave as they are."""

    mask: Any = None  # Booleans in the form of `Params`; None if there are none

    @classmethod
    def of(cls, circuit: Circuit, names: Names | None) -> "Frozen":
        if names is None or (isinstance(names, list | tuple) and not names):
            return cls()
        is_frozen = all_nodes_named(circuit, names)
        if not (is_frozen & ((circuit.weights_read > 0) | (circuit.graph.kind >= FAMILY))).any():
            raise StructureError(f"{names!r} has no parameters to freeze; name a sum or a leaf")
        leaves = {
            each.name: {
                key: is_frozen[circuit.owners_of(index)].reshape(-1, *[1] * (array.ndim - 1))
                for key, array in each.initial.items()
            }
            for index, each in enumerate(circuit.leaf_sets)
        }
        return cls(Params(np.repeat(is_frozen, circuit.weight_counts), leaves))  # type: ignore[arg-type]

    def restored(self, old: Params, new: Params) -> Params:
        result: Params = new if self.mask is None else jax.tree.map(jnp.where, self.mask, old, new)
        return result
