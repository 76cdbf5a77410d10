import hashlib
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jspn
from tests import oracles
from tests.leaves.test_families import LEAVES
from tests.oracles import assert_close

FORMAT_1 = Path(__file__).parents[1] / "files" / "format1.jspn"
ROOT = jspn.Product(
    [
        *LEAVES[:11],  # the families that format 1 had
        jspn.Sum([jspn.Indicator(11, 2), jspn.Categorical(11, [1, 0, 3])], [0.5, 2]),
        jspn.Gaussian(12, 1.7e9, 60),
    ]
)
VARIABLES = [*"abcdefghijk", jspn.Variable("größe", "categorical", labels=("S", "M", 3)), "time"]


def test_a_file_of_format_1_opens_whole():
    circuit, params = jspn.load(FORMAT_1)
    row = [1, 2, 3, 4, 5, 0.5, 1.5, 2.5, 3.5, 4.5, 2, 2, 1.7e9 + 7]
    assert_close(jspn.log_value(circuit, params, row), np.log(oracles.value(ROOT, row))[0])
    assert [variable.name for variable in circuit.variables] == [*"abcdefghijk", "größe", "time"]
    assert circuit.variables[11].labels == ("S", "M", 3)


@pytest.mark.parametrize("x64", [False, True])
def test_the_round_trip_is_exact(tmp_path, x64):
    with jax.enable_x64(x64):
        model = jspn.build(jspn.Product([ROOT, jspn.DiscreteLogistic(13, 9, 3.2, 1.5)]), [*VARIABLES, "shade"])
        jspn.save(tmp_path / "model", *model)
        loaded = jspn.load(tmp_path / "model")
    assert loaded.circuit == model.circuit
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), loaded.params, model.params)


def test_any_damage_is_detected(tmp_path):
    data, rng = FORMAT_1.read_bytes(), np.random.default_rng(0)
    for place in [*range(24), *rng.integers(len(data), size=100)]:
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]):
            (tmp_path / "model").write_bytes(damaged)
            with pytest.raises(jspn.FormatError):
                jspn.load(tmp_path / "model")


def test_a_wrong_file_with_a_right_checksum_is_valid_or_refused(tmp_path):
    data, rng, refused = FORMAT_1.read_bytes()[:-32], np.random.default_rng(0), 0
    for place in rng.integers(12, len(data), size=600):
        changed = data[:place] + bytes([rng.choice([0, 1, 48, 57, 255])]) + data[place + 1 :]
        (tmp_path / "model").write_bytes(changed + hashlib.sha256(changed).digest())
        try:
            assert jspn.is_decomposable(jspn.load(tmp_path / "model").circuit)
        except (jspn.FormatError, jspn.StructureError):
            refused += 1
    assert refused > 300


def test_a_newer_format_is_refused(tmp_path):
    data = FORMAT_1.read_bytes()
    (tmp_path / "model").write_bytes(data[:8] + b"\4" + data[9:])
    with pytest.raises(jspn.FormatError, match="format 4, from a newer jspn"):
        jspn.load(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(example, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    (tmp_path / "model").write_text("before")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jspn.save(tmp_path / "model", *example)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]
