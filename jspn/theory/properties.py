"""Completeness and decomposability by their definitions, also for nodes that `build` would refuse."""

from collections.abc import Iterator
from functools import reduce
from operator import or_

from jspn.graph.dag import PRODUCT, SUM
from jspn.graph.order import topological_order
from jspn.graph.size import require_memory
from jspn.model.circuit import Circuit
from jspn.model.nodes import Node, draft_of


def is_complete(root: Node | Circuit) -> bool:
    """Whether the children of every sum have one scope. Every `Circuit` passes.

    >>> jspn.is_complete(jspn.Sum([jspn.Bernoulli(0, 0.5), jspn.Bernoulli(1, 0.5)]))
    False
    """
    return isinstance(root, Circuit) or all(len(set(scopes)) <= 1 for scopes in _child_scopes(root, SUM))


def is_decomposable(root: Node | Circuit) -> bool:
    """Whether the children of every product have disjoint scopes. Every `Circuit` passes.

    >>> jspn.is_decomposable(jspn.Product([jspn.Bernoulli(0, 0.5), jspn.Bernoulli(1, 0.5)]))
    True
    """
    return isinstance(root, Circuit) or all(
        sum(scopes) == reduce(or_, scopes, 0) for scopes in _child_scopes(root, PRODUCT)
    )


def _child_scopes(root: Node, kind: int) -> Iterator[list[int]]:
    """For each node of that kind, its children's scopes, with a bit for each variable."""
    builder, name = draft_of(root)
    graph = builder.graph().select(topological_order(builder.graph(), 0, name))
    variables = set(graph.variable.tolist())
    require_memory(f"the scopes of {len(graph):,} nodes", len(variables) ** 2 // 16)
    bit = {variable: 1 << index for index, variable in enumerate(variables)}
    scope = [bit[variable] for variable in graph.variable.tolist()]
    for node, children in graph.inner_nodes():
        scopes = [scope[child] for child in children]
        scope[node] = reduce(or_, scopes, 0)
        if graph.kind[node] == kind:
            yield scopes
