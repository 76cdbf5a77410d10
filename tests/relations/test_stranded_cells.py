"""A cell whose difference lacks an operand, such as ``end`` without ``start``, still counts."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import jspn
from jspn.relations.conditions import possible_rows_given
from jspn.sklearn import SPNClassifier, SPNDensity


def spans(count=1000):
    rng = np.random.default_rng(0)
    start = rng.integers(400, size=count)
    return pd.DataFrame({"start": start, "end": start + rng.integers(1, 9, count), "is_late": start > 200})


def test_its_score_is_the_sum_over_the_operand():
    density, ends = SPNDensity().fit(spans()), [20, 150, 390]
    every = pd.DataFrame(itertools.product(ends, range(-20, 430), [None]), columns=["end", "start", "is_late"])
    exact = logsumexp(density.score_samples(every).reshape(3, -1), axis=1)
    found = density.score_samples(pd.DataFrame({"start": np.nan, "end": ends, "is_late": None}))
    np.testing.assert_allclose(found, exact, atol=0.3)


@pytest.mark.parametrize("has_fee", [False, True])
def test_the_density_of_a_total_whose_terms_have_several_grids(has_fee):
    rng = np.random.default_rng(0)
    bills = pd.DataFrame({"fare": rng.integers(2, 60, 2000) / 2, "tip": rng.integers(30, size=2000) / 10})
    bills["total"] = (bills.sum(axis=1) + has_fee * rng.choice([0.3, 0.8], 2000)).round(1)
    density = SPNDensity().fit(bills)
    assert density.model_.circuit.variables[2].difference
    drawn, totals = density.sample(100_000, 0)["total"], np.array([8.3, 15.0, 21.7])
    counted = [np.isclose(drawn, total).mean() / 0.1 for total in totals]
    found = density.score_samples(pd.DataFrame({"fare": np.nan, "tip": np.nan, "total": totals}))
    np.testing.assert_allclose(found, np.log(counted), atol=0.35)


def test_the_density_of_a_total_without_a_grid():
    """Two standard normal terms add up to a normal of variance 2."""
    terms = np.random.default_rng(0).normal(size=(3000, 2))
    density = SPNDensity().fit(np.column_stack([terms, terms.sum(1)]))
    totals = np.linspace(-2, 2, 9)
    found = density.score_samples(np.column_stack([np.full((9, 2), np.nan), totals]))
    np.testing.assert_allclose(found, -(totals**2) / 4 - np.log(4 * np.pi) / 2, atol=0.35)


def test_a_classifier_with_differences_uses_it():
    table = spans()
    classifier = SPNClassifier(relations="auto").fit(table[["start", "end"]], table["is_late"])
    assert classifier.score(table[["start", "end"]][:100].assign(start=np.nan), table["is_late"][:100]) > 0.95


@pytest.mark.parametrize("em_steps", [0, 2])
def test_a_learner_uses_it(em_steps):
    """Only the rows without a start show which trips are late."""
    table = spans(2000)
    is_marked = np.arange(2000) % 2 == 0
    table = table.assign(start=table["start"].mask(is_marked), is_late=table["is_late"].where(is_marked))
    model = SPNDensity(em_steps=em_steps).fit(table).model_
    assert model.circuit.relations[-1] == "start <= end"
    is_late = jspn.marginals(*model, pd.DataFrame({"start": [50, 350], "end": np.nan, "is_late": None}))[:, 2, 1]
    assert is_late[0] < 0.1 and is_late[1] > 0.9


@pytest.mark.parametrize("form", [lambda rows: rows, lambda rows: [rows[:50], rows[50:]]], ids=["table", "batches"])
def test_fit_treats_it_as_missing_and_says_so(form):
    table = spans(100)[["start", "end"]].astype(float)
    circuit, params = jspn.learn_spn(table, variables="adaptive", relations=["start <= end"])
    table.loc[7, "start"] = np.nan
    with pytest.warns(UserWarning, match="row 7, column 'end'.*treated as missing"):
        found = jspn.fit(jspn.cccp(circuit), params, form(table), form(table), max_iter=1).params
    table.loc[7, "end"] = np.nan
    expected = jspn.fit(jspn.cccp(circuit), params, table, table, max_iter=1).params
    np.testing.assert_allclose(found.log_weights, expected.log_weights, atol=1e-5)


def test_samples_given_a_total_that_no_usual_surcharge_leads_to():
    """Fares are multiples of 0.50, so these rows need a surcharge between the usual ones."""
    rng = np.random.default_rng(0)
    bills = pd.DataFrame({"fare": rng.integers(6, 100, 500) / 2, "tip": rng.integers(500, size=500) / 100})
    bills["total"] = (bills.sum(axis=1) + rng.choice([0.8, 3.3, 3.8], 500)).round(2)
    model = jspn.learn_spn(bills, variables="adaptive", relations=["total >= fare + tip"])
    fare, tip, total = possible_rows_given(model, np.array([np.nan, 2, 20]), {}, jax.random.key(0), 2000).T
    assert (tip == 2).all() and (total == 20).all()
    fares = np.arange(37) / 2
    log_probs = jspn.log_prob(*model, pd.DataFrame({"fare": fares, "tip": 2.0, "total": 20.0}))
    np.testing.assert_allclose((fare[:, None] == fares).mean(0), softmax(log_probs), atol=0.04)
