"""The model file. Its layout is in docs/files.md."""

import dataclasses
import hashlib
import json
import math
import struct
from typing import Any

import numpy as np

from jspn.errors import FormatError, InvalidModelFileError, StructureError
from jspn.formats.native_families import family_named, is_built_in, origins_of
from jspn.formats.native_header import TYPES, check_header
from jspn.formats.native_variables import variables_as_json, variables_from_json
from jspn.graph.dag import FAMILY, INDICATOR, SUM, TABLE, Graph, table_sizes
from jspn.leaves.base import Family
from jspn.model.builder import check_nodes
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.from_leaves import count_variables
from jspn.model.params import Model, Params, as_params, check_shapes, check_values, widened
from jspn.model.sharing.naming import UNNAMED, Naming
from jspn.model.sharing.shared_weights import NO_FACTOR, Layout, SharedWeights
from jspn.storage.contents import PathLike, read_bytes
from jspn.storage.replacing import replacing
from jspn.variables.variable import Variable

MAGIC, VERSION = b"\x89JSPN\r\n\x1a", 3
PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the header
DIGEST_BYTES = 32
SHARED_ARRAYS = ("lengths", "is_reader", "factors")


def save(path: PathLike, circuit: Circuit, params: Params) -> None:
    """Writes a model file, which `load` reads back exactly. An existing file is replaced atomically.

    >>> jspn.save(folder / "model.jspn", circuit, params)
    >>> jspn.load(folder / "model.jspn").circuit == circuit
    True
    """
    write_model(path, circuit, params, {})


def write_model(path: PathLike, circuit: Circuit, params: Params, extras: dict[str, np.ndarray]) -> None:
    check_shapes(circuit, params)
    check_values(circuit, params)
    params = params if params.log_weights.dtype.itemsize > 2 else widened(params)
    arrays: dict[str, Any] = {field.name: getattr(circuit.graph, field.name) for field in dataclasses.fields(Graph)}
    arrays |= {"argument": circuit.argument, "log_weights": params.log_weights, **extras}
    if circuit.naming is not None:
        arrays["name"] = circuit.naming.of_node
    zeros = circuit.hard_zeros_in(np.asarray(params.log_weights))
    if zeros is not None and (zeros != (np.asarray(params.log_weights) == -np.inf)).any():
        arrays["hard_zeros"] = zeros
    if circuit.shared is not None:
        arrays |= {f"shared/{name}": getattr(circuit.shared, name) for name in SHARED_ARRAYS}
    for leaves in circuit.leaf_sets:
        parts: dict[str, Any] = {"fixed": leaves.fixed, "initial": leaves.initial, "free": params.leaves[leaves.name]}
        for part, named in parts.items():
            arrays |= {f"{leaves.name}/{part}/{key}": array for key, array in named.items()}
    arrays = {
        name: np.asarray(array, np.asarray(array).dtype.newbyteorder("<"), order="C") for name, array in arrays.items()
    }
    for name, array in arrays.items():
        if array.dtype.str not in TYPES:
            raise FormatError(f"{path}: a model file cannot hold {name} in the type {array.dtype}")
    header: dict[str, Any] = {
        **variables_as_json(circuit.variables),
        "families": [leaves.name for leaves in circuit.leaf_sets],
        "arrays": [{"name": name, "type": array.dtype.str, "shape": array.shape} for name, array in arrays.items()],
    }
    if any(origins := origins_of(leaves.family for leaves in circuit.leaf_sets)):
        header["origins"] = origins
    if circuit.naming is not None:
        header |= {"names": list(circuit.naming.labels), "pairs": list(circuit.naming.pairs)}
    if circuit.shared is not None:
        header["shared"] = {"names": list(circuit.shared.labels), "pairs": list(circuit.shared.pairs)}
        header["shared"]["layouts"] = [layout and layout._asdict() for layout in circuit.shared.layouts]
    if circuit.has_hard_zeros:
        header["hard_zeros"] = True
    is_plain = not (circuit.schema.bins or circuit.names or circuit.has_hard_zeros or circuit.shared)
    version = 3 if circuit.shared is not None or "differences" in header else 1 if is_plain else 2

    def plain(value: Any) -> Any:
        if not isinstance(value, np.generic):
            raise FormatError(f"{path}: a model file holds text and numbers as labels, not {value!r}")
        return value.item()

    text = json.dumps(header, default=plain).encode()
    digest = hashlib.sha256()
    with replacing(path) as stream:
        for block in [
            PREAMBLE.pack(MAGIC, version, len(text)),
            text,
            *(array.reshape(-1).data for array in arrays.values()),
        ]:
            digest.update(block)
            stream.write(block)
        stream.write(digest.digest())


def read_model(path: PathLike, data: bytes | None = None) -> tuple[Model, dict[str, np.ndarray]]:
    """The model, and the arrays that are not part of it."""
    data = read_bytes(path) if data is None else data
    if not data.startswith(MAGIC) or len(data) < PREAMBLE.size + DIGEST_BYTES:
        raise FormatError(f"{path}, byte 0: not a jspn model file, or one that is truncated")
    _, version, length = PREAMBLE.unpack_from(data)
    if version > VERSION:
        raise FormatError(
            f"{path} has format {version}, from a newer jspn; this one reads up to format {VERSION}. Upgrade jspn."
        )
    if not version:
        raise FormatError(f"{path}, byte 8: there is no format 0; is the file damaged?")
    if hashlib.sha256(memoryview(data)[:-DIGEST_BYTES]).digest() != data[-DIGEST_BYTES:]:
        raise FormatError(f"{path} is truncated or damaged: its {len(data):,} bytes do not match their checksum")
    try:
        header = json.loads(data[PREAMBLE.size : PREAMBLE.size + length])
        check_header(header)
        arrays = _arrays(header["arrays"], memoryview(data)[PREAMBLE.size + length : -DIGEST_BYTES])
        return _assemble(header, arrays), arrays
    except StructureError as error:
        raise InvalidModelFileError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, ArithmeticError, RecursionError) as error:
        raise FormatError(f"{path}, header: {'it lacks ' * isinstance(error, KeyError)}{error}") from None


def _arrays(entries: list[dict[str, Any]], data: memoryview) -> dict[str, np.ndarray]:
    lengths = [np.dtype(entry["type"]).itemsize * math.prod(entry["shape"]) for entry in entries]
    _require(sum(lengths) == len(data), f"its arrays take {sum(lengths):,} bytes, but the file has {len(data):,}")
    arrays, position = {}, 0
    for entry, length in zip(entries, lengths, strict=True):
        _require(entry["name"] not in arrays, f"two arrays are named {entry['name']!r}")
        array = np.frombuffer(data[position : position + length], entry["type"])
        arrays[entry["name"]], position = array.reshape(entry["shape"]).copy(), position + length
    return arrays


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """Takes the model's arrays out of ``arrays``."""
    for name in ("kind", "offsets", "children", "variable", "argument", "log_weights"):
        is_real = arrays[name].dtype.kind == "f"
        _require(is_real == (name == "log_weights"), f"the array {name} cannot have the type {arrays[name].dtype}")
    kind, children, variable, argument = (
        arrays.pop(name).astype(np.int32) for name in ("kind", "children", "variable", "argument")
    )
    graph, log_weights = (
        Graph(kind, arrays.pop("offsets").astype(np.int64), children, variable),
        arrays.pop("log_weights"),
    )
    variables = variables_from_json(header)

    def take(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): arrays.pop(name) for name in list(arrays) if name.startswith(prefix)}

    origins = header.get("origins", [None] * len(header["families"]))
    _require(len(origins) == len(header["families"]), "the origins do not fit the families")
    leaf_sets = tuple(
        _leaf_set(name, origin, take(f"{name}/fixed/"), take(f"{name}/initial/"))
        for name, origin in zip(header["families"], origins, strict=True)
    )
    naming = _naming(header, arrays.pop("name"), len(graph)) if "names" in header else None
    shared = _shared(header["shared"], take("shared/"), len(graph)) if "shared" in header else None
    zeros = arrays.pop("hard_zeros", log_weights == -np.inf) if header.get("hard_zeros") else None
    _require(
        zeros is None or (zeros.dtype, zeros.shape) == (bool, log_weights.shape), "the zeros do not fit the weights"
    )
    circuit = Circuit(
        graph=graph,
        argument=argument,
        leaf_sets=leaf_sets,
        variables=variables,
        naming=naming,
        hard_zeros=zeros,
        shared=shared,
    )
    _check_arrays(circuit, log_weights)
    check_nodes(
        graph, circuit.weights_read, circuit.weight_counts, log_weights[: circuit.weight_offsets[-1]], circuit.where
    )
    params = as_params(log_weights, {leaves.name: take(f"{leaves.name}/free/") for leaves in leaf_sets})
    check_shapes(circuit, params)
    check_values(circuit, params)
    return Model(circuit, params)


def _leaf_set(name: str, origin: str | None, fixed: dict[str, np.ndarray], initial: dict[str, np.ndarray]) -> LeafSet:
    def fits(family: type[Family]) -> bool:
        try:
            _check_numbers(LeafSet(family, fixed, initial), Variable(None, family.kind))
        except (KeyError, ValueError):
            return False
        return True

    return LeafSet(family_named(name, origin, fits), fixed, initial)


def _naming(header: dict[str, Any], of_node: np.ndarray, num_nodes: int) -> Naming | None:
    labels = header["names"]
    _require(len(set(labels)) == len(labels), "the names are not distinct")
    _require(
        of_node.shape == (num_nodes,) and np.isin(of_node, np.arange(UNNAMED, len(labels))).all(),
        "the names do not fit the nodes",
    )
    return Naming.of(labels, of_node, header["pairs"])


def _shared(header: dict[str, Any], arrays: dict[str, np.ndarray], num_nodes: int) -> SharedWeights:
    labels, (lengths, is_reader, factors) = header["names"], (arrays[name] for name in SHARED_ARRAYS)
    _require(
        lengths.dtype.kind == "i" and lengths.shape == (len(labels),) and lengths.min() > 0,
        "the shared distributions do not fit their names",
    )
    _require((is_reader.dtype, is_reader.shape) == (bool, (num_nodes,)), "the readers do not fit the nodes")
    _require(
        factors.dtype.kind == "i" and factors.ndim == 2 and NO_FACTOR <= factors.min() <= factors.max() < lengths.sum(),
        "a factor is no shared entry",
    )
    layouts = tuple(own and _layout(**own) for own in header.get("layouts", [None] * len(labels)))
    _require(
        len(layouts) == len(labels)
        and all(math.prod(own.shape) == length for own, length in zip(layouts, lengths, strict=True) if own),
        "the layouts do not fit the shared tables",
    )
    return SharedWeights(
        tuple(labels), tuple(header["pairs"]), lengths.astype(np.int64), is_reader, factors.astype(np.int32), layouts
    )


def _layout(shape: list[int], is_conditional: bool, scope: list[int] | None) -> Layout:
    _require(shape or not is_conditional, "a conditional table has no axis")
    return Layout(tuple(shape), is_conditional, None if scope is None else tuple(scope))


def _check_arrays(circuit: Circuit, log_weights: np.ndarray) -> None:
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
        not circuit.schema.is_adaptive[graph.variable[graph.kind >= FAMILY]].any(),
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
            _check_numbers(leaves, circuit.variables[graph.variable[circuit.owners_of(index)[0]]])


def _check_numbers(leaves: LeafSet, column: Variable) -> None:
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
