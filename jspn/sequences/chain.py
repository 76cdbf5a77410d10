"""The tables of an HMM, read by their names, for the filter and the guide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray, array_module
from jspn.door.asking import check
from jspn.door.sequences import channels_of
from jspn.door.tracing import is_refuted, on_host
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, PRODUCT, TABLE
from jspn.model.circuit import Circuit
from jspn.model.params import Params, widened
from jspn.model.sharing.addressing import nodes_named

TOLERANCE = 1e-3  # of the total of a distribution


class Chain(NamedTuple):
    circuit: Circuit
    params: Params
    leaves: np.ndarray  # (states, channels, components): the first node of each emission

    @classmethod
    def of(cls, circuit: Circuit, params: Params, purpose: str) -> "Chain":
        check(circuit, params)
        groups = {name.partition("/")[0] for name in circuit.names}
        is_plain = circuit.shared is None and (circuit.is_named | (circuit.graph.kind == PRODUCT)).all()
        if not is_plain or groups - {"component"} != {"start", "transition", "emission"}:
            raise StructureError(
                f"{purpose} takes a model from jspn.hmm, whose names are start, transition and emission, and no "
                "product, part or mixture of one"
            )
        shape = nodes_named(circuit, "transition").size, len(channels_of(circuit.variables) or ()) or 1, -1
        return cls(circuit, on_host(widened(params)), nodes_named(circuit, "emission").reshape(shape))

    def log_probs(self, name: str) -> Array:
        """The logarithms of the distributions with this name."""
        return jnp.asarray(self.log_distributions(nodes_named(self.circuit, name), name))

    def log_distributions(self, nodes: np.ndarray, name: str) -> AnyArray:
        """The log-weights of these sums or tables, on a further axis. Traced ones that do not add up to 1 become NaN.

        Totals that are only nearly 1, as in tables typed with three digits, are divided out, or else their error would
        grow with every step.
        """
        xp, first = array_module(self.params), self.circuit.first_weight[nodes].ravel()
        length, log_weights = int(self.circuit.weights_read[nodes.flat[0]]), xp.asarray(self.params.log_weights)
        if (np.diff(first) == length).all():
            logs = log_weights[first[0] : first[-1] + length]
        else:
            logs = xp.stack([log_weights[start : start + length] for start in first.tolist()])
        logs = logs.reshape(*nodes.shape, length)
        totals = xp.exp(logs).sum(-1, keepdims=True)
        is_proper = (abs(totals - 1) <= TOLERANCE).all()
        if is_refuted(is_proper):
            raise StructureError(
                f"the {name} of this hmm does not add up to 1, as after a gradient rule, so what it says of a step "
                "depends on how many follow. Train it by cccp, or use jspn.normalize_locally, which changes the model."
            )
        if xp is np:
            return logs - np.log(totals)
        return jnp.where(is_proper, logs - lax.stop_gradient(jnp.log(totals)), jnp.nan)

    def is_table(self, channel: int) -> bool:
        return bool(self.circuit.graph.kind[self.leaves[0, channel, 0]] == TABLE)

    def leaf_set(self, channel: int) -> int:
        return int(self.circuit.graph.kind[self.leaves[0, channel, 0]]) - FAMILY

    def log_components(self) -> Array:
        """The log-weights of each state's components, as (states, components)."""
        if self.leaves.shape[2] == 1:
            return jax.device_put(np.zeros((len(self.leaves), 1), self.params.log_weights.dtype))
        return self.log_probs("component")
