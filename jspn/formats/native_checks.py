"""Checks that the arrays of a model file describe a valid circuit. Each check raises a `ValueError`."""

import math
from typing import Any

import numpy as np

from jspn.errors import StructureError
from jspn.formats.native_bytes import Arrays, Header
from jspn.formats.native_circuit import GRAPH_ARRAYS, SHARED_ARRAYS
from jspn.formats.native_families import is_built_in
from jspn.graph.dag import FAMILY, INDICATOR, SUM, TABLE, table_sizes
from jspn.model.builder import check_nodes
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.from_leaves import count_variables
from jspn.model.sharing.naming import UNNAMED, Naming
from jspn.model.sharing.shared_weights import NO_FACTOR
from jspn.variables.variable import Variable


def settle_parts(header: Header, arrays: Arrays) -> None:
    """Checks each part by itself, and changes it in place to the form that a circuit has, whoever wrote the file."""
    log_weights = arrays["log_weights"]
    for name in (*GRAPH_ARRAYS, "argument", "log_weights"):
        is_real = arrays[name].dtype.kind == "f"
        _require(is_real == (name == "log_weights"), f"the array {name} cannot have the type {arrays[name].dtype}")
        if not is_real:
            arrays[name] = arrays[name].astype(np.int64 if name == "offsets" else np.int32, copy=False)
    _require(len(header["origins"]) == len(header["families"]), "the origins do not fit the families")
    if "names" in header:
        _settle_names(header, arrays)
    if "shared" in header:
        _settle_shared(header["shared"], arrays)
    if header.get("hard_zeros"):
        zeros = arrays.setdefault("hard_zeros", log_weights == -np.inf)
        _require((zeros.dtype, zeros.shape) == (bool, log_weights.shape), "the zeros do not fit the weights")


def _settle_names(header: Header, arrays: Arrays) -> None:
    labels, of_node = header.pop("names"), arrays.pop("name")
    _require(len(set(labels)) == len(labels), "the names are not distinct")
    _require(
        of_node.shape == (len(arrays["kind"]),) and np.isin(of_node, np.arange(UNNAMED, len(labels))).all(),
        "the names do not fit the nodes",
    )
    naming = Naming.of(labels, of_node, header["pairs"])
    if naming is not None:
        header |= {"names": naming.labels, "pairs": naming.pairs}
        arrays["name"] = naming.of_node


def _settle_shared(fields: Header, arrays: Arrays) -> None:
    labels, layouts = fields["names"], fields["layouts"]
    lengths, is_reader, factors = (arrays[f"shared/{name}"] for name in SHARED_ARRAYS)
    _require(
        lengths.dtype.kind == "i" and lengths.shape == (len(labels),) and lengths.min() > 0,
        "the shared distributions do not fit their names",
    )
    _require((is_reader.dtype, is_reader.shape) == (bool, (len(arrays["kind"]),)), "the readers do not fit the nodes")
    _require(
        factors.dtype.kind == "i" and factors.ndim == 2 and NO_FACTOR <= factors.min() <= factors.max() < lengths.sum(),
        "a factor is no shared entry",
    )
    _require(
        all(own["shape"] or not own["is_conditional"] for own in layouts if own), "a conditional table has no axis"
    )
    _require(
        len(layouts) == len(labels)
        and all(math.prod(own["shape"]) == length for own, length in zip(layouts, lengths, strict=True) if own),
        "the layouts do not fit the shared tables",
    )
    arrays |= {"shared/lengths": lengths.astype(np.int64), "shared/factors": factors.astype(np.int32, copy=False)}


def check_circuit(circuit: Circuit, log_weights: np.ndarray) -> None:
    """The engine does not check indices, so a file's are checked here."""
    graph, count = circuit.graph, circuit.num_nodes
    _require(
        count and graph.kind.shape == graph.variable.shape == circuit.argument.shape == (count,),
        "the node arrays differ in length",
    )
    _require(
        graph.offsets.shape == (count + 1,) and graph.offsets[0] == 0 and graph.fan_in.min() >= 0,
        "the offsets do not rise from 0",
    )
    _require(graph.children.shape == (graph.offsets[-1],), "the offsets do not fit the children")
    _require(graph.kind.min() >= 0 and graph.kind.max() < FAMILY + len(circuit.leaf_sets), "a node has an unknown kind")
    _require(
        graph.is_leaf[: circuit.num_leaves].all() and not graph.offsets[circuit.num_leaves],
        "the leaves do not come first",
    )
    _require(
        ((graph.children >= 0) & (graph.children < graph.parents)).all(), "a child does not come before its parent"
    )
    _require(np.bincount(graph.children, minlength=count)[:-1].all(), "a node is not under the root")
    for column in (graph.kind, circuit.weights_read, circuit.is_reader):
        _require((column == column[circuit.owner]).all(), "nodes of one name differ in kind or shape")
    _require(
        circuit.argument.min() >= 0 and log_weights.shape == (circuit.num_weights,), "the weights do not fit the nodes"
    )
    if circuit.shared is not None:
        _require(len(set(circuit.names)) == len(circuit.names), "the names are not distinct")
        readers = (TABLE, SUM) if circuit.has_network else (TABLE,)
        _require(np.isin(graph.kind[circuit.is_reader], readers).all(), "a reader of shared weights is no table")
        for layout in filter(None, circuit.shared.layouts):
            sizes = layout.shape if layout.scope is None else tuple(circuit.variables[at].size for at in layout.scope)
            _require(sizes == layout.shape, "a table of the network does not fit its variables")
        count = circuit.weights_read[circuit.is_reader & circuit.is_owner].sum()
        _require(len(circuit.shared.factors) == count, "the factors do not fit their readers")
    count_variables(graph, circuit.num_variables)
    _require(
        (table_sizes(graph, circuit.argument, circuit.num_variables) <= circuit.schema.size).all(),
        "a table exceeds its domain",
    )
    _require(
        not circuit.schema.has_codebook[graph.variable[graph.kind >= FAMILY]].any(),
        "an adaptive variable has a parametric leaf",
    )
    _require(
        circuit.schema.is_discrete[graph.variable[np.isin(graph.kind, (TABLE, INDICATOR))]].all(),
        "a real variable has a table",
    )
    for index, leaves in enumerate(circuit.leaf_sets):
        shapes = [array.shape[:1] for array in [*leaves.fixed.values(), *leaves.initial.values()]]
        _require(
            set(shapes) == {(len(circuit.owners_of(index)),)}, f"the arrays of {leaves.name} do not fit its leaves"
        )
        if is_built_in(leaves.family):
            check_numbers(leaves, circuit.variables[graph.variable[circuit.owners_of(index)[0]]])
    own_weights = log_weights[: circuit.weight_offsets[-1]]
    check_nodes(graph, circuit.weights_read, circuit.weight_counts, own_weights, circuit.where)


def check_numbers(leaves: LeafSet, column: Variable) -> None:
    """A built-in family says which arrays it has, by unpacking its first leaf and packing it again."""
    arrays = leaves.fixed | leaves.initial
    _require(all(array.dtype.kind == "f" for array in arrays.values()), f"an array of {leaves.name} is not of floats")
    try:
        first = leaves.family.unpack(0, {key: array[0].tolist() for key, array in arrays.items()}, column)
    except (StructureError, OverflowError):  # the engine takes extreme numbers that a constructor does not
        return
    free, fixed = first.pack(column)
    for found, wanted in (leaves.initial, free), (leaves.fixed, fixed):
        _require(
            {key: array.ndim - 1 for key, array in found.items()} == {key: np.ndim(own) for key, own in wanted.items()},
            f"{leaves.name} needs the arrays {sorted(wanted)}, but has {sorted(found)}, or other shapes",
        )


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)
