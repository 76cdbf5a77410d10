"""Records variable elimination as a circuit (Darwiche, 2003), whose sums read the entries of the network's tables."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jspn.errors import EmptyModelError, LimitError
from jspn.graph.dag import INDICATOR, PRODUCT, SUM, Graph
from jspn.graph.ragged import offsets_of
from jspn.graph.size import in_digits, memory_limit, require_memory
from jspn.model.circuit import Circuit
from jspn.model.params import Model, as_params
from jspn.model.sharing.shared_weights import NO_FACTOR, Layout, SharedWeights
from jspn.networks.elimination import Scope, Step, eliminate
from jspn.networks.network import Network
from jspn.networks.orders import good_orders
from jspn.networks.support import Support, aligned, free_values, least_edges, nodes_of

MOST_CANDIDATES, ENTRIES_COMPARED = 8, 2**28  # of the orders whose circuits are counted exactly
ENTRY_BYTES = 16  # of an entry of a cluster, whether or not it is 0, while the nodes are numbered
PLANNING_BYTES = 100  # of an edge, until its circuit has given its first answer


def compiled_network(
    network: Network, drop_zeros: bool = True, what: str = "this network", last: Collection[int] = ()
) -> Model:
    """With ``drop_zeros``, the branches that an entry of 0 rules out are left out, and that entry stays 0.

    The variables in ``last`` are eliminated after all others.
    """
    sizes, factors, scopes = network.sizes, network.factors, network.linked_scopes
    lengths = np.array([factor.log_table.size for factor in factors], int)
    entries = np.concatenate([[], *(factor.log_table.ravel() for factor in factors)])
    positions = [
        np.arange(first, first + length, dtype=np.int32).reshape([sizes[variable] for variable in scope])
        for first, length, scope in zip(offsets_of(lengths), lengths, scopes, strict=False)
    ]
    is_dropped = (entries == -np.inf) & drop_zeros
    support = _smallest(sizes, scopes, [np.asarray(~is_dropped[each]) for each in positions], what, last)
    graph, argument, read = _recorded(support, scopes, positions)

    layouts = tuple(Layout(factor.log_table.shape, network.is_bayesian, factor.scope) for factor in factors)
    shared = SharedWeights(tuple(factor.name for factor in factors), (), lengths, graph.kind == SUM, read, layouts)
    zeros = is_dropped if is_dropped.any() else None
    circuit = Circuit(
        graph=graph, argument=argument, leaf_sets=(), variables=network.variables, hard_zeros=zeros, shared=shared
    )
    return Model(circuit, as_params(entries, {}))


def _smallest(
    sizes: Sequence[int], scopes: Sequence[Scope], is_kept: Sequence[np.ndarray], what: str, last: Collection[int]
) -> Support:
    """The best few orders are compared by the circuits that they give."""
    has_zeros = not all(each.all() for each in is_kept)
    # Without zeros, each entry of a cluster becomes an edge.
    orders = good_orders(scopes, sizes, last, memory_limit() / (ENTRY_BYTES if has_zeros else PLANNING_BYTES))
    cost, largest, variables = orders[0]
    if len(variables) < len(sizes):
        width = f"in the best order found, a cluster has over {in_digits(10 ** int(np.log10(largest / 2)))} entries"
        too_wide = f"{what} is too wide for exact inference ({width})"
        require_memory(f"{too_wide}: it", cost if has_zeros else PLANNING_BYTES * cost)
        raise LimitError(too_wide)
    width = f"in the best order found, a cluster has {in_digits(largest)} entries"
    require_memory(f"{what} ({width})", cost + ENTRY_BYTES * largest)

    finished = [order for order in orders if len(order.variables) == len(sizes)]
    count = min(MOST_CANDIDATES, max(ENTRIES_COMPARED // cost, 1), 1 + cost // (100 * len(sizes)))
    candidates = [eliminate(scopes, sizes, each.variables) for each in finished[:count]]
    if cost > ENTRIES_COMPARED / MOST_CANDIDATES:  # to list so many entries takes seconds, and may be in vain
        counts = free_values(sizes, scopes, is_kept)
        require_memory(f"{what} ({width})", PLANNING_BYTES * min(least_edges(steps, counts) for steps in candidates))
    supports = (Support.of(steps, sizes, scopes, is_kept) for steps in candidates)
    best = min(supports, key=lambda support: support.size().edges)
    if not best.masks[-1].any():
        raise EmptyModelError(what)
    size = best.size()
    require_memory(f"{what} (a circuit of {size})", PLANNING_BYTES * size.edges)
    size.require_indices(what)
    return best._replace(masks=[np.asarray(mask, order="C") for mask in best.masks])  # as the nodes are numbered


class _Layer(NamedTuple):
    """The nodes of one step."""

    kind: int
    fan_in: np.ndarray
    children: np.ndarray
    factors: list[np.ndarray]  # for each of its tables, the entry that each edge reads


def _recorded(
    support: Support, scopes: Sequence[Scope], positions: Sequence[np.ndarray]
) -> tuple[Graph, np.ndarray, np.ndarray]:
    """The graph, the value of each indicator, and the factors of each sum edge. All indicators precede other steps."""
    steps, layers, nodes, count = support.steps, [], dict[int, np.ndarray](), 0
    for index, (step, mask) in enumerate(zip(steps, support.masks, strict=True)):
        inputs = [_where(nodes.pop(each), steps[each].scope, step, mask) for each in step.inputs]
        factors = [_where(positions[table], scopes[table], step, mask) for table in step.tables]
        is_node = nodes_of(step, mask)
        nodes[index] = np.full(is_node.shape, -1, np.int32)
        if len(inputs) == 1:
            fan_in = np.asarray(mask.sum(-1, np.int32))[is_node] if step.summed else np.ones(len(inputs[0]), np.int32)
            layer, numbers = _sums(fan_in, inputs[0], factors, count)
        else:
            fan_in = np.full(np.count_nonzero(mask), len(inputs), np.int32)
            children = np.stack(inputs, axis=1).ravel() if inputs else fan_in[:0]
            layer, numbers = (
                _Layer(PRODUCT if inputs else INDICATOR, fan_in, children, []),
                count + np.arange(len(fan_in)),
            )
        nodes[index][is_node], count = numbers, count + len(layer.fan_in)
        layers.append(layer)

    leaves = [
        (step.scope[0], np.flatnonzero(mask))
        for step, mask in zip(steps, support.masks, strict=True)
        if not step.inputs
    ]
    variable, argument = np.full(count, -1, np.int32), np.zeros(count, np.int32)
    indicated = np.concatenate([values for _, values in leaves])
    variable[: len(indicated)] = np.concatenate([np.full(len(values), own) for own, values in leaves])
    argument[: len(indicated)] = indicated
    graph = Graph(
        kind=np.concatenate([np.full(len(layer.fan_in), layer.kind, np.int32) for layer in layers]),
        offsets=offsets_of(np.concatenate([layer.fan_in for layer in layers])),
        children=np.concatenate([layer.children for layer in layers]),
        variable=variable,
    )
    return graph, argument, _factors_of([layer for layer in layers if layer.kind == SUM])


def _where(array: np.ndarray, scope: Scope, step: Step, mask: np.ndarray) -> np.ndarray:
    """The element of an array over a scope at each marked entry of a step's cluster."""
    return np.broadcast_to(aligned(array, scope, step.cluster), mask.shape)[mask]


def _sums(fan_in: np.ndarray, children: np.ndarray, factors: list[np.ndarray], first: int) -> tuple[_Layer, np.ndarray]:
    """With the node that stands for each. A sum of one child that reads no table is that child."""
    is_needed = (fan_in > 1) | bool(factors)
    numbers = np.where(is_needed, first + np.cumsum(is_needed) - 1, children[offsets_of(fan_in)[:-1]])
    return _Layer(SUM, fan_in[is_needed], children[np.repeat(is_needed, fan_in)], factors), numbers


def _factors_of(sums: Sequence[_Layer]) -> np.ndarray:
    starts = offsets_of(np.array([len(layer.children) for layer in sums], int))
    factors = np.full((starts[-1], max(len(layer.factors) for layer in sums)), NO_FACTOR, np.int32)
    for layer, start in zip(sums, starts, strict=False):
        for column, entries in enumerate(layer.factors):
            factors[start : start + len(entries), column] = entries
    return factors
