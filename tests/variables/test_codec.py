"""A variable keeps what it knows of its column in a codec, and is still the record that its constructor describes."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.data.codes import CodeIndex, CodeMoments


@pytest.fixture(scope="module")
def adaptive():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"pet": rng.choice(["cat", "dog"], 400), "mass": rng.gamma(2, 3, 400), "legs": rng.poisson(9, 400)}
    )
    return jspn.chow_liu(frame, variables="adaptive").circuit


def test_its_fields_are_those_that_leaves_need_and_the_codec():
    assert [each.name for each in dataclasses.fields(jspn.Variable)] == ["name", "kind", "size", "scale", "codec"]


def test_replace_keeps_what_it_is_not_given_and_can_clear_it():
    colour = jspn.Variable("colour", "categorical", labels=["red", "green", "blue"], channels=("a",))
    renamed = dataclasses.replace(colour, name="hue")
    assert (renamed.name, renamed.labels, renamed.channels) == ("hue", ("red", "green", "blue"), ("a",))
    assert dataclasses.replace(colour, labels=None) == jspn.Variable("colour", "categorical", 3) != colour
    with pytest.raises(dataclasses.FrozenInstanceError):
        colour.labels = None


def test_a_pickle_gives_every_part_back(adaptive):
    for variable in adaptive.variables:
        again = pickle.loads(pickle.dumps(variable))
        assert (again, hash(again), vars(again.codec)) == (variable, hash(variable), vars(variable.codec))


def test_the_numbers_of_each_code_are_those_of_its_values(adaptive):
    """Quantiles at even levels stand for a code's values. The outermost codes have long tails, and are left out."""
    schema = adaptive.schema
    index, moments = CodeIndex.of(schema), CodeMoments.of(schema)
    levels = (np.arange(4000) + 0.5) / 4000
    assert (index.first >= 0).tolist() == [False, True, True]
    for at, codebook in schema.codebooks.items():
        for code in range(1, codebook.size - 1):
            values, entry = codebook.quantile(np.full(len(levels), float(code)), levels), index.first[at] + code
            codes, log_densities = codebook.locate(values)
            assert (codes == code).all()
            assert moments.mean[entry] + schema.centre[at] == pytest.approx(values.mean(), abs=1e-2)
            assert moments.variance[entry] == pytest.approx(values.var(), abs=1e-2)
            assert index.log_potential[entry] == pytest.approx(log_densities.max())


@dataclasses.dataclass(frozen=True)
class Measured(jspn.Variable):
    unit: str = "m"


class Colour(jspn.Variable):
    pass


@pytest.mark.parametrize("again", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_subclass_keeps_its_own_fields(again):
    time = Measured("time", "real", offset=2.0, unit="s")
    found = again(time)
    assert (type(found), found.unit, found.offset) == (Measured, "s", 2.0)
    assert found == time


def test_a_subclass_prints_its_own_name():
    assert repr(Colour("hair")) == repr(jspn.Variable("hair")).replace("Variable", "Colour")
