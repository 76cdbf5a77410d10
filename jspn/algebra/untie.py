"""Gives nodes that shared their parameters each their own."""

from jspn.door.asking import check
from jspn.model.circuit import Circuit
from jspn.model.params import Model, Params
from jspn.model.sharing.untying import untied


def untie(circuit: Circuit, params: Params) -> Model:
    """The same distribution without ties. Nodes that shared a name lose it. It traces.

    >>> coins = [jspn.named("coin", jspn.Bernoulli(toss, 0.5)) for toss in range(3)]
    >>> jspn.untie(*jspn.build(jspn.Product(coins))).circuit.num_parameters
    6
    """
    check(circuit, params)
    return untied(circuit, params)
