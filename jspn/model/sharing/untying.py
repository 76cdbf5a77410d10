"""The same distribution, with parameters of their own for nodes that shared them."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.compiling import compiled
from jspn.graph.dag import TABLE
from jspn.graph.size import Size, require_memory
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.params import Model, Params
from jspn.model.sharing.naming import UNNAMED, Naming
from jspn.model.sharing.shared_weights import log_products

WEIGHT_BYTES = 16  # of each, while the positions that it is copied from are listed


def untied(circuit: Circuit, params: Params, keep_tables: bool = False) -> Model:
    if not circuit.has_ties:
        return Model(circuit, params)
    result = untying_of(circuit, keep_tables)
    return Model(result.circuit, _copied(params, result.source, result.rows))


@compiled()
def _copied(params: Params, source: np.ndarray, rows: dict[str, np.ndarray]) -> Params:
    leaves = {name: jax.tree.map(itemgetter(own), params.leaves[name]) for name, own in rows.items()}
    return Params(jnp.asarray(log_products(params.log_weights, source)), leaves)


class Untying(NamedTuple):
    circuit: Circuit
    source: np.ndarray  # (weights, factors): the old positions whose log-weights add up to each
    rows: dict[str, np.ndarray]  # the old row of each parametric leaf


def untying_of(circuit: Circuit, keep_tables: bool) -> Untying:
    def make() -> Untying:
        is_shared = np.bincount(circuit.owner, minlength=circuit.num_nodes)[circuit.owner] > 1
        is_freed, naming = is_shared & ~((circuit.graph.kind == TABLE) & keep_tables), circuit.naming
        naming = naming and Naming.of(naming.labels, np.where(is_freed, UNNAMED, naming.of_node), naming.pairs)
        rows = {each.name: circuit.rows_of(index) for index, each in enumerate(circuit.leaf_sets)}
        leaf_sets = tuple(
            LeafSet(each.family, *jax.tree.map(itemgetter(rows[each.name]), (each.fixed, each.initial)))
            for each in circuit.leaf_sets
        )
        result = replace(circuit, leaf_sets=leaf_sets, naming=naming, shared=None)
        require_memory(
            f"this circuit without its ties ({result.num_weights:,} weights)", WEIGHT_BYTES * result.num_weights
        )
        Size(weights=result.num_weights).require_indices("this circuit without its ties")
        source = circuit.factors_of(circuit.weights_of(np.flatnonzero(result.is_owner)))
        if circuit.hard_zeros is not None:
            result = replace(result, hard_zeros=np.append(circuit.hard_zeros, False)[source].any(1))
        return Untying(result, source, rows)

    return circuit.derived(("untied", keep_tables), make)
