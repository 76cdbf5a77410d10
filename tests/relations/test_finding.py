"""Which relations are found, and what becomes of those that a user lists."""

import numpy as np
import pandas as pd
import pytest

import jspn
from tests.relations.trips import BALANCES, FUNCTIONS, trips, with_missing_cells


def found(table, relations="auto"):
    """A model of one leaf a column is enough to hold them."""
    return set(jspn.learn_spn(table, min_rows=10**9, variables="adaptive", relations=relations).circuit.relations)


def independent_columns(count, rng):
    """Of every kind, with ranges that overlap, touch and lie apart."""
    makers = [
        lambda: rng.normal(rng.normal(0, 3), rng.lognormal(), count).round(rng.integers(4)),
        lambda: rng.poisson(rng.lognormal(1, 1), count),
        lambda: rng.lognormal(rng.normal(2), 1, count).round(2) * (rng.random(count) < rng.random()),
        lambda: rng.random(count) < rng.random() ** 3,
        lambda: np.char.add("k", rng.choice(12, count, p=rng.dirichlet(np.full(12, 0.3))).astype(str)),
        lambda: pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(400) + rng.integers(300, size=count), "D"),
    ]
    return pd.DataFrame({f"c{index}": makers[index % len(makers)]() for index in range(24)})


def test_each_kind_is_found():
    assert found(trips(600)) == {*FUNCTIONS, *BALANCES}
    assert found(trips(600), "functions") == {*FUNCTIONS}
    assert found(trips(600), None) == set()


def test_missing_cells_hide_none():
    assert found(with_missing_cells(trips(1500), 0.1)) == {*FUNCTIONS, *BALANCES}


def test_one_row_refutes_a_relation():
    frame = trips(3000)
    frame.loc[2500, ["start", "end"]] = frame.loc[2500, ["end", "start"]].to_numpy().copy()
    frame.loc[2600, "bank"] = {"north": "south", "south": "north"}[frame.loc[2600, "bank"]]
    assert found(frame) == {FUNCTIONS[0], BALANCES[0]}


def test_a_remainder_of_one_sign():
    frame = trips(600).drop(columns="toll")
    assert "total >= fare + tip" in found(frame)


def test_a_label_that_follows_thresholds_of_a_number():
    age = np.random.default_rng(0).uniform(0, 90, 500).round(2)
    frame = pd.DataFrame({"age": age, "group": np.select([age < 18, age < 65], ["minor", "adult"], "senior")})
    assert found(frame) == {"group = f(age)"}


def test_unlike_units_are_not_compared():
    low = np.random.default_rng(0).integers(100, size=300)
    high = low + np.random.default_rng(1).integers(5, size=300)
    frame = pd.DataFrame({"low": [f"{each} kg" for each in low], "high": [f"{each} cm" for each in high]})
    assert found(frame) == set()
    assert found(frame.assign(high=frame["high"].str.replace("cm", "kg"))) == {"low <= high"}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("count", [30, 100, 1000, 10_000])
def test_independent_columns_have_none(count):
    for seed in range(3):
        assert found(independent_columns(count, np.random.default_rng([count, seed]))) == set()


def test_what_was_found_can_be_listed_whatever_the_names():
    frame = trips(300).rename(columns={"start": "a <= b", "tip": "tip-in `cash`", "zone": "f(x)"})
    relations = found(frame)
    assert len(relations) == 4
    assert found(frame, sorted(relations)) == relations


@pytest.mark.parametrize(
    ("relation", "message"),
    [
        ("end <= start", "row 0.*breaks end <= start by .* seconds"),
        ("total = fare + tip", r"row \d+.*breaks total = fare \+ tip by 5.76"),
        ("zone = f(borough)", r"row \d+.*'zone'.*since row \d+ has the same 'borough'"),
        ("fare <= end", "differ in their units"),
        ("zone <= fare", "'zone' is none"),
        ("fare <= price", "names 'price'"),
        ("fare < total", "cannot read the relation"),
        ("bank = f(zone, payment)", "a function of several columns"),
        ("total = fare * tip", "a product or a ratio"),
        ("fare <= fare", "has a column twice"),
    ],
)
def test_a_listed_relation_that_cannot_be(relation, message):
    with pytest.raises(jspn.DataError, match=message):
        found(trips(200), [relation])


def test_a_text_is_no_list():
    with pytest.raises(ValueError, match="relations must be 'auto', 'functions', or a list"):
        found(trips(50), "start <= end")
