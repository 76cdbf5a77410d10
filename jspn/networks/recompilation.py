"""Compiles a network again, so that its sums over some variables lie above all others."""

from collections.abc import Sequence

import numpy as np

from jspn.door.asking import check
from jspn.model.circuit import Circuit
from jspn.model.params import Model, Params
from jspn.networks.compilation import compiled_network
from jspn.networks.network import Network
from jspn.networks.orders import good_orders

MOST_GROWTH, SMALL_CIRCUIT = 20, 200_000  # how much larger a circuit may get unasked, and what is small anyway


def eliminate_last(circuit: Circuit, params: Params, over: Sequence[int | str] | int | str) -> Model:
    """The same network and parameters, in a circuit on which `most_probable` ``over`` these variables needs no search.

    The circuit can be exponentially larger. For many rows, `most_probable` does this by itself where it is not.

    >>> model = jspn.bayesian_network({"a": [], "b": ["a"], "c": ["b"]}, variables=3)
    >>> ordered = jspn.eliminate_last(*model, ["a", "c"])
    >>> bool(jspn.most_probable(*ordered, over=["a", "c"], max_evaluations=0).is_optimal)
    True
    """
    check(circuit, params)
    last = frozenset(circuit.schema.positions(over))
    network = _structure_of(circuit)
    return Model(compiled_network(network, what="this network, with those variables last", last=last).circuit, params)


def with_last_if_small(circuit: Circuit, last: frozenset[int]) -> Circuit:
    """The circuit of `eliminate_last`, or else this one."""

    def make() -> Circuit | None:
        network = _structure_of(circuit)
        affordable = min(max(MOST_GROWTH * circuit.num_edges, SMALL_CIRCUIT), MOST_GROWTH * SMALL_CIRCUIT)
        is_small = good_orders(network.linked_scopes, network.sizes, last, affordable)[0].cost <= affordable
        return compiled_network(network, last=last).circuit if is_small else None

    return circuit.derived(("eliminated last", last), make) or circuit


def _structure_of(circuit: Circuit) -> Network:
    """With the entries that were compiled away as 0, and all others as 1."""
    is_zero = np.zeros(circuit.num_weights, bool) if circuit.hard_zeros is None else circuit.hard_zeros
    return Network.of(circuit, Params(np.where(is_zero, -np.inf, 0), {}))  # type: ignore[arg-type]
