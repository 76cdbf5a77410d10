"""The parameters that training leaves alone: those that a user names, and those that hold a model's functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.columns.lookups import Lookups
from jspn.compiling import compiled
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.addressing import Names, all_named, all_nodes_named, distributions_named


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
                entries = circuit.shared.entries_of(all_named(distributions_named, circuit, names))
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


def _weights_of(circuit: Circuit, is_chosen: np.ndarray) -> np.ndarray:
    """(weights,): whether one of the chosen nodes reads each of the log-weights."""
    is_read = np.zeros(circuit.num_weights + 1, bool)  # the last is for the padding of factors
    is_read[circuit.factors_of(circuit.weights_of(np.flatnonzero(is_chosen & circuit.is_owner)))] = True
    return is_read[:-1]


@compiled()
def _where(mask: Params, chosen: Params, otherwise: Params) -> Params:
    result: Params = jax.tree.map(jnp.where, mask, chosen, otherwise)
    return result
