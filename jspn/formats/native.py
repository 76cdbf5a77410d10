"""The model file. Its layout is in docs/files.md."""

import hashlib
import json
from typing import Any

import numpy as np

from jspn.errors import FormatError, InvalidModelFileError, StructureError
from jspn.formats.migrations.headers import upgrade
from jspn.formats.native_bytes import (
    MAGIC,
    PREAMBLE,
    Arrays,
    Header,
    arrays_in,
    blocks_of,
    header_and_rest,
    little_endian,
    require_known_format,
    under,
)
from jspn.formats.native_checks import check_circuit, settle_parts
from jspn.formats.native_circuit import circuit_of, parts_of
from jspn.formats.native_families import family_named, origins_of
from jspn.formats.native_header import TYPES, check_header
from jspn.formats.native_variables import variables_as_json, variables_from_json
from jspn.model.circuit import Circuit
from jspn.model.params import Model, Params, as_params, check_shapes, check_values, widened
from jspn.storage.contents import PathLike, read_bytes
from jspn.storage.replacing import replacing
from jspn.variables.differences import Differences

DIGEST_BYTES = 32


def save(path: PathLike, circuit: Circuit, params: Params) -> None:
    """Writes a model file, which `load` reads back exactly. An existing file is replaced atomically.

    >>> jspn.save(folder / "model.jspn", circuit, params)
    >>> jspn.load(folder / "model.jspn").circuit == circuit
    True
    """
    write_model(path, circuit, params, {})


def write_model(path: PathLike, circuit: Circuit, params: Params, extras: Arrays) -> None:
    """Writes a model file with further arrays, which `load` passes over."""
    check_shapes(circuit, params)
    check_values(circuit, params)
    params = params if params.log_weights.dtype.itemsize > 2 else widened(params)
    header, arrays = parts_of(circuit)
    header = variables_as_json(circuit.variables) | header
    if origins := origins_of(leaves.family for leaves in circuit.leaf_sets):
        header["origins"] = origins

    log_weights = arrays["log_weights"] = np.asarray(params.log_weights)
    for leaves in circuit.leaf_sets:
        arrays |= {f"{leaves.name}/free/{key}": np.asarray(array) for key, array in params.leaves[leaves.name].items()}
    zeros = circuit.hard_zeros_in(log_weights)
    if zeros is not None and np.array_equal(zeros, log_weights == -np.inf):
        del arrays["hard_zeros"]  # the weights show them
    arrays = {name: little_endian(array) for name, array in (arrays | extras).items()}
    for name, array in arrays.items():
        if array.dtype.str not in TYPES:
            raise FormatError(f"{path}: a model file cannot hold {name} in the type {array.dtype}")

    def plain(value: Any) -> Any:
        if not isinstance(value, np.generic):
            raise FormatError(f"{path}: a model file holds text and numbers as labels, not {value!r}")
        return value.item()

    blocks, digest = blocks_of(header, arrays, plain), hashlib.sha256()
    with replacing(path) as stream:
        for block in blocks:
            digest.update(block)
            stream.write(block)
        stream.write(digest.digest())


def read_model(path: PathLike, data: bytes | None = None) -> tuple[Model, Arrays]:
    """The model, and all arrays of its file, with any further ones."""
    data = read_bytes(path) if data is None else data
    if not data.startswith(MAGIC) or len(data) < PREAMBLE.size + DIGEST_BYTES:
        raise FormatError(f"{path}, byte 0: not a jspn model file, or one that is truncated")
    require_known_format(path, data)
    content = memoryview(data)[:-DIGEST_BYTES]
    if hashlib.sha256(content).digest() != data[-DIGEST_BYTES:]:
        raise FormatError(f"{path} is truncated or damaged: its {len(data):,} bytes do not match their checksum")
    try:
        text, rest = header_and_rest(content)
        header = json.loads(text)
        check_header(header)
        arrays = arrays_in(header, rest)
        upgrade(header, arrays)
        return _checked_model(header, arrays), arrays
    except StructureError as error:
        raise InvalidModelFileError(f"{path}: {error}") from None
    except KeyError as error:
        raise FormatError(f"{path}, header: it lacks {error}") from None
    except (ValueError, TypeError, IndexError, AttributeError, ArithmeticError, RecursionError) as error:
        raise FormatError(f"{path}, header: {error}") from None


def _checked_model(header: Header, arrays: Arrays) -> Model:
    settle_parts(header, arrays)
    families = list(map(family_named, header["families"], header["origins"]))
    variables = variables_from_json(header)
    Differences.of(variables)  # it refuses differences that read each other in a circle
    circuit = circuit_of(header, arrays, variables, families)
    check_circuit(circuit, arrays["log_weights"])
    params = as_params(arrays["log_weights"], {name: under(f"{name}/free/", arrays) for name in header["families"]})
    check_shapes(circuit, params)
    check_values(circuit, params)
    return Model(circuit, params)
