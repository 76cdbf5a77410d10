"""A circuit pickles as its model file, and comes back with all that it had."""

import copy
import datetime as dt
import enum
import inspect
import pickle
import pickletools
import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass
from decimal import Decimal
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jspn
from jspn.formats.native_bytes import MAGIC, VERSION
from tests.composition.kinds import KINDS
from tests.oracles import assert_close
from tests.released.make import trips

UNPICKLER = "jspn.formats.pickles.unpickled_circuit"
VARIABLE_FIELDS = list(inspect.signature(jspn.Variable).parameters)


def names_in(data):
    """The classes and functions that a pickle of protocol 2 names."""
    return {argument.replace(" ", ".") for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}


def assert_same(found, wanted):
    """Down to the type of each value, also in the fields that ``==`` passes over."""
    assert type(found) is type(wanted)
    if isinstance(wanted, np.ndarray):
        np.testing.assert_array_equal(found, wanted, strict=True)
    elif isinstance(wanted, jspn.Variable):
        assert_same(*([getattr(each, name) for name in VARIABLE_FIELDS] for each in (found, wanted)))
    elif is_dataclass(wanted) and not isinstance(wanted, type):
        assert_same(*([getattr(each, own.name) for own in fields(each) if own.init] for each in (found, wanted)))
    elif isinstance(wanted, dict):
        assert_same(list(found.items()), list(wanted.items()))
    elif isinstance(wanted, tuple | list):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        assert found is wanted or found == wanted


def assert_comes_back(circuit, protocol=pickle.DEFAULT_PROTOCOL):
    again = pickle.loads(pickle.dumps(circuit, protocol))
    assert again == circuit and hash(again) == hash(circuit)
    assert_same(again, circuit)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_names_one_function(kind):
    circuit = KINDS[kind][0]().circuit
    assert_comes_back(circuit)
    assert {name for name in names_in(pickle.dumps(circuit, 2)) if name.startswith("jspn")} == {UNPICKLER}
    assert MAGIC in pickle.dumps(circuit)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_each_protocol(example, protocol):
    assert_comes_back(example.circuit, protocol)


def test_relations_and_a_part_of_a_step():
    assert_comes_back(jspn.learn_spn(trips(), variables="adaptive", relations="auto").circuit)
    chain = jspn.hmm(np.random.default_rng(0).integers(2, size=(4, 3, 2)), 2)
    assert_comes_back(chain.circuit)
    assert_comes_back(jspn.marginalize(*chain, [0, 1, 2]).circuit)


class Suit(enum.IntEnum):
    HEARTS = 1


@dataclass(frozen=True)
class Measured(jspn.Variable):
    """A user's own kind of variable."""


def test_values_that_json_would_change():
    labels = (1, 2), dt.date(2024, 2, 29), Decimal("0.10"), Suit.HEARTS, np.float32(0.1), b"\xff", frozenset({3}), None
    odd = jspn.Variable(("a", 1), "categorical", labels=labels)
    leaves = jspn.Product([jspn.Categorical(0, np.ones(len(labels))), jspn.Bernoulli(1, 0.5)])
    assert_comes_back(jspn.build(leaves, [odd, Measured("own")]).circuit)
    keys = [dt.datetime(2024, 1, 1), ("x", 2), Suit.HEARTS, frozenset({1})]
    cells = [pd.cut([1, 2, 3, 4], 2), [0.5, 1.5, 2.5, 4.0], list("abab"), [True, False] * 2]
    frame = pd.DataFrame(dict(enumerate(cells))).set_axis(pd.Index(keys, dtype=object, tupleize_cols=False), axis=1)
    assert_comes_back(jspn.chow_liu(frame).circuit)


def define_family():
    @dataclass(frozen=True, eq=False)
    class Gaussian(jspn.Family):
        """It has the name of a built-in family, and another density."""

        centre: float

        def pack(self, column):
            return {"centre": self.centre}, {}

        @classmethod
        def log_density(cls, p, x):
            return -jnp.abs(x - p["centre"]) - jnp.log(2.0)

    return Gaussian


@dataclass(frozen=True, eq=False)
class Shifted(jspn.Exponential):
    """A family that pickles by reference."""


def test_a_users_family_is_named():
    circuit = jspn.build(jspn.Product([Shifted(0, 2.0), jspn.Exponential(1, 1.0)])).circuit
    assert_comes_back(circuit)
    assert {name for name in names_in(pickle.dumps(circuit, 2)) if "jspn" in name or "Shifted" in name} == {
        UNPICKLER,
        f"{__name__}.Shifted",
    }


def test_a_local_family_goes_by_value_to_a_process_without_jspn():
    family = define_family()
    data = cloudpickle.dumps(jspn.build(family(0, 1.0)))
    family.__name__ = "Retired"  # so that no other test meets it
    program = (
        "import pickle, sys; model = pickle.load(sys.stdin.buffer); import jspn; print(jspn.log_prob(*model, [3]))"
    )
    root = Path(jspn.__file__).parents[1]
    printed = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True, check=True, cwd=root)
    assert_close(float(printed.stdout), stats.laplace.logpdf(3, 1))


def test_float64_keeps_its_digits_in_a_process_of_float32():
    with jax.enable_x64():
        circuit = jspn.build(jspn.Gaussian(0, 1 / 3, 1 / 7)).circuit
    assert_comes_back(circuit)


def test_no_limit_applies():
    circuit = jspn.hmm([[0, 1] * 20], 32).circuit
    jspn.set_memory_limit(1000)
    try:
        assert_comes_back(circuit)
    finally:
        jspn.set_memory_limit(None)


def test_the_steps_of_a_sequence_hold_their_labels_once():
    words = [f"word {index}" for index in range(2000)]
    short, long = (jspn.hmm([words], 1, length=length).circuit for length in (2, 50))
    assert len(pickle.dumps(long)) < 1.5 * len(pickle.dumps(short))


def test_a_copy_is_the_circuit_itself(example):
    assert copy.copy(example.circuit) is copy.deepcopy(example).circuit is example.circuit


def test_a_newer_format_is_refused(example):
    now, newer = (MAGIC + version.to_bytes(4, "little") for version in (VERSION, VERSION + 1))
    with pytest.raises(jspn.FormatError, match=f"pickled circuit has format {VERSION + 1}, from a newer jspn"):
        pickle.loads(pickle.dumps(example).replace(now, newer))


def test_every_model_is_written_in_the_current_format(example, tmp_path):
    jspn.save(tmp_path / "plain", *example)
    assert (tmp_path / "plain").read_bytes().startswith(MAGIC + VERSION.to_bytes(4, "little"))


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_load_says_that_a_file_is_a_pickle(protocol, tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(jspn.build(jspn.Bernoulli(0, 0.25)), protocol))
    with pytest.raises(jspn.FormatError, match="model is a pickle"):
        jspn.load(tmp_path / "model")
