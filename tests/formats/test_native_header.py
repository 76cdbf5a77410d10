"""A model file with a right checksum and a bad header, as from another writer, is a `FormatError` or a sound model."""

import copy
import hashlib
import json

import numpy as np
import pandas as pd
import pytest

import jspn
from tests.composition import enumeration

GONE = object()
VALUES = [GONE, None, True, -1, 1.5, 10**30, float("nan"), "", "text", [], [[1]], ["text"], {}, {"a": 1}]


def table_model():
    rng = np.random.default_rng(0)
    columns = {"pet": ["cat", "dog"] * 10, "fee": [f"${k}.50" for k in range(20)], "size": rng.normal(size=20)}
    return jspn.chow_liu(pd.DataFrame(columns), variables={"fee": "adaptive"})


def constrained_model():
    return jspn.multiply(jspn.hmm([[0, 1]], 2), jspn.automaton([[0, 1], [0, -1]], [0, 1], 2))


def parts_of(path, model):
    jspn.save(path, *model)
    data = path.read_bytes()
    end = 20 + int.from_bytes(data[12:20], "little")
    return json.loads(data[20:end]), data[end:-32]


def write(path, header, arrays):
    text = json.dumps(header).encode()
    body = b"\x89JSPN\r\n\x1a" + (2).to_bytes(4, "little") + len(text).to_bytes(8, "little") + text + arrays
    path.write_bytes(body + hashlib.sha256(body).digest())


def places(value, place=()):
    yield place
    keys = value if isinstance(value, dict) else range(min(len(value), 12)) if isinstance(value, list) else ()
    for key in keys if len(place) < 3 or isinstance(value, dict) else keys[:1]:
        yield from places(value[key], (*place, key))


def changed(header, place, value):
    root = {"header": copy.deepcopy(header)}
    *steps, last = "header", *place
    parent = root
    for step in steps:
        parent = parent[step]
    if value is GONE:
        del parent[last]
    else:
        parent[last] = value
    return root.get("header")


@pytest.mark.parametrize("make", [table_model, constrained_model])
def test_every_field_with_every_kind_of_value(make, tmp_path):
    path, refused = tmp_path / "model.jspn", 0
    header, arrays = parts_of(path, make())
    for place in places(header):
        for value in VALUES:
            write(path, changed(header, place, value), arrays)
            try:
                model = jspn.load(path)
            except jspn.FormatError as error:
                assert str(path) in str(error)
                refused += 1
                continue
            assert enumeration.value(model, np.full(model.circuit.num_variables, np.nan)) > 0, (place, value)
            assert repr(model.circuit) and model._repr_html_()
    assert refused > 500


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("arrays", 2, "name"), 1.5, r"arrays\[2\].name must be text, not 1.5"),
        (("variables", 1, "labels"), "ab", r"variables\[1\].labels must be a list or null"),
        (("hard_zeros",), "no", "hard_zeros must be true or false"),
        (("arrays", 0, "shape"), [10**12], "its arrays take"),
        (("arrays", 0, "type"), "<f4", "the array kind cannot have the type float32"),
        (("forms",), [], "the forms are not one for each variable"),
    ],
)
def test_the_field_is_named(place, value, message, tmp_path):
    header, arrays = parts_of(path := tmp_path / "model.jspn", constrained_model())
    write(path, changed(header, place, value), arrays)
    with pytest.raises(jspn.FormatError, match=f"model.jspn, header: {message}"):
        jspn.load(path)
