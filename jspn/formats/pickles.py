"""A circuit's pickle: the bytes of its model file, without parameters or a checksum.

So a pickle names only `unpickled_circuit`, and none of the classes that a circuit is made of.

A pickle must lose nothing, whereas a file holds only what JSON does, and finds a family by its name. So users' families
and all values that JSON would change, such as a date among the labels, are *set aside*: pickle stores them beside the
bytes in its own way, and the header refers to them by their positions.

To open a pickle is to trust it. The checks and limits of `load`, which take most of its time, do not apply.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from jspn.formats.migrations.headers import upgrade
from jspn.formats.native_bytes import Header, arrays_in, blocks_of, header_and_rest, little_endian, require_known_format
from jspn.formats.native_circuit import circuit_of, parts_of
from jspn.formats.native_families import built_in_families, is_built_in
from jspn.formats.native_variables import variables_as_json, variables_from_json
from jspn.model.circuit import Circuit
from jspn.variables.variable import Variable

ASIDE = "set aside"  # the only key of an object that refers to such a value
JSON_SCALARS = frozenset({type(None), bool, int, float, str})


def reduced(circuit: Circuit) -> tuple[Callable[..., Circuit], tuple[bytes, list[Any]]]:
    """What ``Circuit.__reduce__`` returns."""
    aside: list[Any] = []

    def reference(value: Any) -> Header:
        aside.append(value)
        return {ASIDE: len(aside) - 1}

    def exact(value: Any) -> Any:
        if type(value) in JSON_SCALARS:
            return value
        if type(value) is dict:
            return {key: exact(item) for key, item in value.items()}
        return list(map(exact, value)) if type(value) is list else reference(value)

    header, arrays = parts_of(circuit)
    header |= exact(_variables_as_json(circuit.variables))
    header["origins"] = [None if is_built_in(each.family) else reference(each.family) for each in circuit.leaf_sets]
    arrays = {name: little_endian(array) for name, array in arrays.items()}
    return unpickled_circuit, (b"".join(blocks_of(header, arrays, reference)), aside)


def unpickled_circuit(data: bytes, aside: list[Any]) -> Circuit:
    """Pickles name this function, so it keeps its module, its name and its arguments."""
    require_known_format("this pickled circuit", data)
    text, rest = header_and_rest(memoryview(data))
    header = json.loads(text, object_hook=lambda fields: aside[fields[ASIDE]] if ASIDE in fields else fields)
    arrays = arrays_in(header, rest)
    upgrade(header, arrays)
    named = zip(header["families"], header["origins"], strict=True)
    families = [built_in_families()[name] if own is None else own for name, own in named]
    return circuit_of(header, arrays, _variables_from_json(header), families)


def _variables_as_json(variables: Sequence[Variable]) -> Header:
    """The header lists each distinct variable once, since all steps of a sequence have the same.

    Its ``columns`` has the position of each variable in that list, or the variable itself if its class is a user's.
    """
    distinct = list({id(each): each for each in variables if type(each) is Variable}.values())
    positions = {id(each): position for position, each in enumerate(distinct)}
    header = variables_as_json(distinct, as_is=True)
    header["columns"] = [positions.get(id(each), each) for each in variables]
    header["own_channels"] = [each.channels for each in distinct]  # a file has them only for whole steps
    return header


def _variables_from_json(header: Header) -> tuple[Variable, ...]:
    distinct = [
        each if each.channels == channels else replace(each, channels=channels)
        for each, channels in zip(variables_from_json(header, as_is=True), header["own_channels"], strict=True)
    ]
    return tuple(distinct[each] if isinstance(each, int) else each for each in header["columns"])
