"""Where relations need just one missing cell, its sum and its mode are those of trying every value."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jspn
from jspn.relations.imputation import imputed
from jspn.relations.likelihood import log_likelihoods
from jspn.variables.differences import Differences

RNG, COUNT = np.random.default_rng(0), 600


def stages():
    """The middle column is replaced, and is an operand too."""
    start = RNG.integers(400, size=COUNT)
    middle = start + RNG.choice([1, 2, 9, 10, 11, 12], COUNT, p=[0.3, 0.1, 0.15, 0.15, 0.15, 0.15])
    return {"start": start, "middle": middle, "end": middle + RNG.poisson(3, COUNT)}


def bills():
    fare, tip = RNG.integers(4, 120, COUNT) / 2, RNG.integers(100, size=COUNT) / 10
    return {"fare": fare, "tip": tip, "total": (fare + tip + RNG.choice([0.3, 0.8, 1.3], COUNT)).round(1)}


def readings():
    low = RNG.normal(50, 20, COUNT)
    return {"low": low, "high": low + RNG.gamma(2, 1, COUNT)}


def learned(columns, relations):
    table = pd.DataFrame(columns)
    return jspn.learn_spn(table, variables="adaptive", relations=relations), table.to_numpy(float)


def scores_of_every_value(model, rows, column, values):
    every = np.repeat(rows[:, None], len(values), axis=1)
    every[..., column] = values
    return np.asarray(jspn.log_prob(*model, Differences.of(model.circuit.variables).variables_of(every)), float)


@pytest.mark.parametrize(
    ("columns", "relations", "column", "values"),
    [
        (stages(), ["start <= middle", "middle <= end"], 0, np.arange(-100, 500)),
        (stages(), ["start <= middle", "middle <= end"], 1, np.arange(-100, 500)),
        (bills(), ["total >= fare + tip"], 0, np.arange(-40, 200) / 2),
        (bills(), ["total >= fare + tip"], 1, np.arange(-200, 400) / 10),
        (readings(), ["low <= high"], 0, np.arange(-30, 130, 0.005)),
    ],
    ids=["whole", "between two", "coarser grid", "same grid", "no grid"],
)
def test_the_sum_and_the_mode(columns, relations, column, values):
    model, rows = learned(columns, relations)
    assert Differences.of(model.circuit.variables).at
    rows = np.where(np.arange(rows.shape[1]) == column, np.nan, rows[:8])
    scores = scores_of_every_value(model, rows, column, values)
    expected = logsumexp(scores, axis=1) + np.log(values[1] - values[0])
    np.testing.assert_allclose(log_likelihoods(model, rows), expected, atol=0.01)
    found = log_likelihoods(model, imputed(model, rows, "mpe", jax.random.key(0)))
    assert (found >= scores.max(1) - 1e-4).all()


def test_the_mode_under_a_loose_order_is_the_best_value_that_keeps_it():
    """The circuit ignores the order, so its own mode of the toll is 10 whatever the fare."""
    fare = RNG.integers(1, 40, COUNT)
    toll = np.where(fare >= 10, 10, RNG.integers(0, fare + 1))
    model = jspn.learn_spn(
        pd.DataFrame({"toll": toll, "fare": fare}), variables="adaptive", relations=["toll <= fare"], min_rows=2 * COUNT
    )
    rows, tolls = np.array([[np.nan, 5], [np.nan, 8]]), np.arange(20)
    assert (np.asarray(jspn.mpe(*model, rows))[:, 0] == 10).all()
    scores = np.where(tolls <= rows[:, 1:], scores_of_every_value(model, rows, 0, tolls), -np.inf)
    found = log_likelihoods(model, imputed(model, rows, "mpe", jax.random.key(0)))
    np.testing.assert_allclose(found, scores.max(1), atol=1e-4)
