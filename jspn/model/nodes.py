"""The language for writing small circuits by hand."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jspn.errors import NO_COMPLEX, NO_TRACERS, StructureError
from jspn.leaves.base import Leaf
from jspn.leaves.categorical import Categorical
from jspn.model.builder import Builder, log
from jspn.model.from_leaves import Declared
from jspn.model.params import Model


class Sum:
    """f(x) = Σ wᵢ fᵢ(x), over children that all cover the same variables.

    Weights are kept as given, normalised or not. The default is 1/n each.

    >>> jspn.Sum([jspn.Indicator(0, 0), jspn.Indicator(0, 1)], [0.3, 0.7])
    Sum(2 children)
    """

    def __init__(self, children: Iterable["Node"], weights: ArrayLike | None = None) -> None:
        self.children = list(children)
        count = len(self.children)
        try:
            numbers = np.ones(count) / max(count, 1) if weights is None else np.asarray(weights)
        except jax.errors.TracerArrayConversionError:
            raise StructureError(f"the weights of a Sum are traced, but {NO_TRACERS}") from None
        if np.iscomplexobj(numbers):
            raise StructureError(f"the weights of a Sum are complex, but {NO_COMPLEX}")
        self.weights = numbers.astype(float)

    def __repr__(self) -> str:
        return f"Sum({len(self.children)} children)"


class Product:
    """f(x) = Π fᵢ(x), over children that share no variable.

    >>> jspn.Product([jspn.Bernoulli(0, 0.5), jspn.Bernoulli(1, 0.1)])
    Product(2 children)
    """

    def __init__(self, children: Iterable["Node"]) -> None:
        self.children = list(children)

    def __repr__(self) -> str:
        return f"Product({len(self.children)} children)"


Node = Sum | Product | Leaf
NodeType = TypeVar("NodeType", bound=Node)


def named(name: str, node: NodeType) -> NodeType:
    """Gives the node back, with a name for `get_params`, `set_params` and ``frozen``.

    **Nodes of one name share one set of parameters.** They must be of one kind and shape, and start
    at the same values. ``"gate"`` also addresses ``"gate/0"``, ``"gate/1"``, … together.

    >>> coins = [jspn.named("coin", jspn.Bernoulli(toss, 0.5)) for toss in range(3)]
    >>> jspn.build(jspn.Product(coins)).circuit.num_parameters
    2
    """
    if not isinstance(name, str) or not name or not isinstance(node, Sum | Product | Leaf):
        raise TypeError(f"named takes a name, which is text, and then a node; not {name!r} and {node!r}")
    if vars(node).setdefault("_name", name) != name:
        raise StructureError(f"{node!r} is already named {vars(node)['_name']!r}, and cannot be {name!r} too")
    return node


def build(root: Node, variables: Declared | None = None) -> Model:
    """Turns nodes into a circuit and its parameters. A node used twice is shared.

    Args:
        root: A `Sum`, a `Product` or a leaf. Its leaves must cover the variables 0, …, n − 1.
        variables: A name or a `Variable` for each. By default, domains follow from the leaves.

    Raises:
        StructureError: At a cycle, an incomplete sum, a product that is not decomposable, or a
            bad weight. The node is named by its path from the root.

    >>> both = lambda p: jspn.Product([jspn.Bernoulli(0, p), jspn.Bernoulli(1, p)])
    >>> jspn.build(jspn.Sum([both(0.9), both(0.1)])).circuit
    Circuit(variables=2, nodes=7, edges=6, parameters=10, depth=2)
    """
    builder, name = draft_of(root)
    return builder.finish(0, variables, name)


def draft_of(root: Node) -> tuple[Builder, Callable[[int], str]]:
    """A builder with the root as node 0, and a function that names a node by its path."""
    nodes, number = [root], {id(root): 0}
    reached_from = [(0, 0)]  # the parent that first mentions a node, and its position there

    def name(index: int) -> str:
        node, steps = nodes[index], []
        while index:
            index, position = reached_from[index]
            steps.append(f".children[{position}]")
        path = steps[::-1] if len(steps) <= 8 else [*steps[:-5:-1], "…", *steps[3::-1]]
        label = f" {vars(node)['_name']!r}" if "_name" in getattr(node, "__dict__", ()) else ""
        return f"the {type(node).__name__} node{label} at root{''.join(path)}"

    builder = Builder()
    for index, node in enumerate(nodes):  # the list grows as children are met
        if not isinstance(node, Sum | Product):
            builder.leaf(node)
            continue
        for position, child in enumerate(node.children):
            if number.setdefault(id(child), len(nodes)) == len(nodes):
                nodes.append(child)
                reached_from.append((index, position))
        children = [number[id(child)] for child in node.children]
        if isinstance(node, Product):
            builder.product(children)
        elif node.weights.shape != (len(children),):
            raise StructureError(f"{name(index)} has {len(children)} children but {node.weights.size} weights")
        elif index == 0 and children and not node.weights.any():
            raise StructureError(f"{name(index)} needs a positive weight")
        else:
            builder.sum(children, log(node.weights))
    labels = {index: label for index, node in enumerate(nodes) if (label := vars(node).get("_name"))}
    builder.ties.name(list(labels), list(labels.values()))
    builder.ties.pairs += [label for index, label in labels.items() if isinstance(nodes[index], Categorical)]
    return builder, name
