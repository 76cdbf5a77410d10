"""The shared entries that a product of two leaves reads, so that a named leaf keeps its name and its ties."""

import numpy as np

from jspn.algebra.values import leaf_log_values
from jspn.graph.dag import TABLE
from jspn.graph.ragged import ranges
from jspn.model.builder import Builder
from jspn.model.inspect import Nodes
from jspn.model.sharing.shared_weights import with_width


def factors_of(builder: Builder, model: Nodes, prefix: str, leaves: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For the first so many values of each leaf. A leaf becomes a distribution, unless it reads some already."""
    circuit, value = model.circuit, ranges(np.zeros_like(lengths), lengths)
    is_reader = circuit.is_reader[leaves]
    owners, owner = np.unique(circuit.owner[leaves[~is_reader]], return_inverse=True)
    needed = circuit.weights_read[owners]  # a parametric leaf is written out as far as any partner reaches
    np.maximum.at(needed, owner, lengths[~is_reader])

    first = np.zeros(len(leaves), np.int32)
    starts = np.zeros(len(owners), np.int32)
    tables = leaf_log_values(model, np.repeat(owners, needed), ranges(np.zeros_like(needed), needed).astype(float))
    for index, table in enumerate(np.split(tables, np.cumsum(needed))[:-1]):
        name = circuit.name_of(owners[index])
        if name is not None and circuit.graph.kind[owners[index]] != TABLE:
            builder.ties.pairs.append(prefix + name)  # its first two values are no Bernoulli
        starts[index] = builder.shared.distribution("" if name is None else prefix + name, table)
    first[~is_reader] = starts[owner]
    builder.ties.pairs += [prefix + each for each in circuit.naming.pairs] if circuit.naming else []

    factors = (np.repeat(first, lengths) + value).astype(np.int32)[:, None]
    if not is_reader.any():
        return factors
    positions = ranges(circuit.first_weight[leaves[is_reader]], lengths[is_reader])
    read = model.shared_factors(builder, prefix, positions)
    factors = with_width(factors, read.shape[1])
    factors[np.repeat(is_reader, lengths)] = read
    return factors
