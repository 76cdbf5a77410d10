"""Turns the columns of a model back into nodes, for export, display and reuse."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jspn.graph.dag import FAMILY, INDICATOR, TABLE
from jspn.leaves.base import Family, Leaf
from jspn.leaves.bernoulli import Bernoulli
from jspn.leaves.categorical import Categorical
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder
from jspn.model.circuit import Circuit
from jspn.model.offsets import Extents
from jspn.model.params import Params
from jspn.model.sharing.naming import UNNAMED
from jspn.model.sharing.shared_weights import Layout, moved


class Nodes:
    """A model's nodes on the host, in float64."""

    def __init__(self, circuit: Circuit, params: Params) -> None:
        self.circuit, self.params, self.graph = circuit, params, circuit.graph
        self.all_log_weights = np.asarray(circuit.all_weights(np.asarray(params.log_weights, float)))
        self.parametric = dict(_parametric(circuit, params))  # of tied leaves, only the first

    def log_weights(self, node: int) -> np.ndarray:
        first = self.circuit.first_weight[node]
        return self.all_log_weights[first : first + self.circuit.weights_read[node]]

    def add_to(self, builder: Builder, fan_in: np.ndarray, children: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Adds all nodes of a circuit without ties to a builder, with other edges and weights, and no names."""
        kind = np.minimum(self.graph.kind, FAMILY)
        added = builder.extend(kind, self.graph.variable, self.circuit.argument, fan_in, children, log_weights)
        builder.adopt({int(added[node]): leaf for node, leaf in self.parametric.items()})
        builder.has_hard_zeros |= self.circuit.has_hard_zeros
        return added

    def copies(
        self,
        builder: Builder,
        nodes: np.ndarray,
        fan_in: np.ndarray,
        children: np.ndarray,
        variable: np.ndarray,
        prefix: str = "",
        is_whole: bool = False,
    ) -> np.ndarray:
        """Adds nodes, which may repeat, with other children and variables. They keep their names, after a prefix.

        The tables of a Bayesian network stay conditional only if it ``is_whole``. Otherwise they are just factors.
        """
        circuit, naming = self.circuit, self.circuit.naming
        label = np.full(len(nodes), UNNAMED) if naming is None else naming.of_node[nodes]
        used, first, inverse = np.unique(label, return_index=True, return_inverse=True)
        follows = (label != UNNAMED) & (first[inverse] != np.arange(len(nodes)))
        log_weights = self.all_log_weights[circuit.weights_of(nodes[~follows])]
        kind = np.minimum(self.graph.kind[nodes], FAMILY)
        added = builder.extend(kind, variable, circuit.argument[nodes], fan_in, children, log_weights)
        has_leaf = (kind == FAMILY) & ~follows
        builder.adopt(
            {
                int(new): self.parametric[circuit.owner[old]]
                for new, old in zip(added[has_leaf], nodes[has_leaf], strict=True)
            }
        )
        builder.has_hard_zeros |= circuit.has_hard_zeros
        if (reads := circuit.is_reader[nodes] & ~follows).any():
            positions = circuit.weights_of(nodes[reads])
            builder.shared.read(added[reads], self.shared_factors(builder, prefix, positions, is_whole))
        if naming is not None:
            builder.ties.name(
                added[first[used != UNNAMED]], [prefix + naming.labels[each] for each in used[used != UNNAMED]]
            )
            builder.ties.follow(added[follows], added[first[inverse[follows]]])
            builder.ties.pairs += [prefix + each for each in naming.pairs]
        return added

    def shared_factors(
        self, builder: Builder, prefix: str, positions: np.ndarray, is_whole: bool = False
    ) -> np.ndarray:
        """Adds the shared distributions to a builder, and gives the factors of these readers' weights there."""
        shared, first = self.circuit.shared, builder.shared.num_entries
        assert shared is not None
        entries = self.all_log_weights[self.circuit.weight_offsets[-1] : self.circuit.num_weights]
        tables = np.split(entries, np.cumsum(shared.lengths))
        for label, own, layout in zip(shared.labels, tables, shared.layouts, strict=False):
            kept = layout and Layout(layout.shape, layout.is_conditional and is_whole, scope=None)
            builder.shared.distribution(label and prefix + label, own, kept)
        builder.ties.pairs += [prefix + each for each in shared.pairs]
        return moved(shared.factors[positions - self.circuit.num_weights], first)

    def copy_into(self, builder: Builder, prefix: str = "") -> int:
        """Adds the whole model to a builder, and gives its root there."""
        graph, nodes = self.graph, np.arange(len(self.graph))
        children = graph.children + len(builder)
        return int(self.copies(builder, nodes, graph.fan_in, children, graph.variable, prefix, is_whole=True)[-1])

    def extents(self) -> Extents:
        """Where the parametric leaves lie, and how wide they are."""
        nodes = np.flatnonzero(self.graph.kind >= FAMILY)
        leaves = map(self.parametric.__getitem__, self.circuit.owner[nodes].tolist())
        return Extents.of(self.graph.variable[nodes], leaves)

    def log_mass(self, node: int) -> float:
        """The log of what a table's entries add up to; 0 for other leaves."""
        return float(np.logaddexp.reduce(self.log_weights(node))) if self.graph.kind[node] == TABLE else 0.0

    def leaf(self, node: int) -> Leaf:
        """A leaf as the node language has it. A table is normalised, and its `log_mass` is left out."""
        kind, variable = self.graph.kind[node], int(self.graph.variable[node])
        if kind >= FAMILY:
            leaf = self.parametric[self.circuit.owner[node]]
            return leaf if leaf.variable == variable else replace(leaf, variable=variable)
        if kind == INDICATOR:
            return Indicator(variable, int(self.circuit.argument[node]))
        log_weights, log_mass = self.log_weights(node), self.log_mass(node)
        probs = np.exp(log_weights - log_mass) if log_mass > -np.inf else np.ones(len(log_weights)) / len(log_weights)
        is_binary = len(probs) == 2 == self.circuit.variables[variable].coded.size
        return Bernoulli(variable, float(probs[1])) if is_binary else Categorical(variable, probs.tolist())

    def dense_leaf(self, node: int) -> Leaf:
        """As `leaf`, with indicators and short tables written out over the whole domain."""
        leaf = self.leaf(node)
        if not isinstance(leaf, Indicator | Categorical):
            return leaf
        probs = leaf.probs if isinstance(leaf, Categorical) else [0.0] * leaf.value + [1.0]
        probs = [*probs, *[0.0] * ((self.circuit.variables[leaf.variable].coded.size or 0) - len(probs))]
        return Bernoulli(leaf.variable, probs[1]) if len(probs) == 2 else Categorical(leaf.variable, probs)

    def dense_lengths(self) -> np.ndarray:
        """For each node, how many entries its `dense_leaf` has; 0 unless it is a table or an indicator."""
        kind, domain = self.graph.kind, np.nan_to_num(self.circuit.schema.size, posinf=0).astype(int)
        return np.maximum(domain[self.graph.variable], self.circuit.argument) * np.isin(kind, (TABLE, INDICATOR))

    def shares(self, node: int) -> list[float]:
        """A sum's weights, scaled to add up to 1 in float64."""
        weights = np.exp(self.log_weights(node))
        return (weights / weights.sum()).tolist()

    def caption(self, node: int) -> str:
        """A leaf in a few characters."""
        leaf = self.leaf(node)
        column = self.circuit.variables[leaf.variable]
        name = column.name or f"X{leaf.variable}"
        if isinstance(leaf, Indicator):
            return column.codec.caption(name, leaf.value)
        numbers = np.concatenate([np.ravel(value) for value in list(vars(leaf).values())[1:]])
        return (
            f"{name}\n{type(leaf).__name__}({', '.join(f'{n:.3g}' for n in numbers[:3])}{', …' * (len(numbers) > 3)})"
        )


def prefixes_for(circuits: Sequence[Circuit]) -> list[str]:
    """What keeps the names of several circuits apart in one: nothing, or "0/", "1/", … if any two clash."""
    names = [name for circuit in circuits for name in circuit.names]
    return [f"{index}/" * (len(set(names)) < len(names)) for index in range(len(circuits))]


def _parametric(circuit: Circuit, params: Params) -> Iterator[tuple[int, Family]]:
    for index, leaves in enumerate(circuit.leaf_sets):
        columns = {
            key: np.asarray(value, float).tolist() for key, value in (leaves.fixed | params.leaves[leaves.name]).items()
        }
        for row, node in enumerate(circuit.owners_of(index).tolist()):
            variable = int(circuit.graph.variable[node])
            yield (
                node,
                leaves.family.unpack(
                    variable, {key: column[row] for key, column in columns.items()}, circuit.variables[variable]
                ),
            )
