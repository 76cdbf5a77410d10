"""Which spellings of a column are one label."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.sklearn import SPNClassifier
from tests.oracles import assert_close


def column(counts):
    return pd.DataFrame({"label": [label for label, count in counts.items() for _ in range(count)]})


def learned(rows):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is taken for ")
        return jspn.learn_spn(rows, smoothing=0)


def shares(model):
    return dict(zip(model.circuit.variables[0].labels, jspn.marginals(*model)[0].tolist(), strict=True))


def assert_has_shares(model, counts):
    found, total = shares(model), sum(counts.values())
    assert found.keys() == counts.keys()
    assert_close([found[label] for label in counts], [count / total for count in counts.values()])


@pytest.mark.parametrize(
    "counts",
    [
        {"AA": 100, "Aa": 200, "aa": 100},
        {"AA": 1, "Aa": 2, "aa": 1},
        {"AA": 990, "Aa": 9, "aa": 1},
        {"AA": 810, "Aa": 180, "aa": 1, "BB": 300, "bb": 2},
        {"AABB": 90, "AaBb": 40, "aabb": 1},
        {"AABB": 300, "AaBb": 20, "AABb": 25, "aabb": 1},
        {"AAA": 50, "AAa": 4, "aaa": 1},
        {"AA": 200, "Aa": 1, "BB": 100},
        {"mW": 100, "MW": 1, "kW": 50},
        {"mW": 100, "MW": 5, "kW": 50},
        {"Polish": 60, "polish": 30, "wax": 10},
        {"1.1": 40, "1.10": 30, "beta": 90},
        {"Maße": 20, "Masse": 30},
    ],
    ids=lambda counts: " ".join(f"{label}×{count}" for label, count in counts.items()),
)
def test_labels_that_differ_in_spelling_stay_apart(counts):
    assert_has_shares(jspn.learn_spn(column(counts), smoothing=0), counts)


@pytest.mark.parametrize(
    ("counts", "merged"),
    [
        ({"Leeds": 50, "LEEDS": 1}, {"Leeds": 51}),
        ({"Leeds": 4, "LEEDS": 1, "York": 3}, {"Leeds": 5, "York": 3}),
        ({"Leeds": 90, "LEEDS": 4, "leeds": 6, "AA": 20, "aa": 20}, {"Leeds": 100, "AA": 20, "aa": 20}),
        ({"yes": 20, "Yes": 1, "no": 20, "No": 1}, {"yes": 21, "no": 21}),
        ({"NY": 99, "ny": 1, "LA": 50}, {"NY": 100, "LA": 50}),
        ({"St Ives": 30, "St\u00a0Ives": 20, "ST IVES": 40}, {"St Ives": 50, "ST IVES": 40}),
        ({"Bod\u00e9": 30, "Bode\u0301": 20}, {"Bod\u00e9": 50}),
    ],
)
def test_slips_and_invisible_differences_are_merged(counts, merged):
    assert_has_shares(learned(column(counts)), merged)


def test_a_row_counts_as_often_as_its_weight_says():
    rows = pd.DataFrame({"label": ["Polish", "Polish", "polish", "Leeds", "LEEDS"]})
    model = learned(jspn.Batch(rows, np.array([30, 30, 50, 80, 1])))
    assert_has_shares(model, {"Polish": 60, "polish": 50, "Leeds": 81})


def test_later_rows_match_other_spellings_only_where_case_has_no_meaning():
    genes, towns = learned(column({"AA": 5, "Aa": 5, "BB": 5, "Leeds": 5})), learned(column({"NY": 5, "LA": 15}))
    assert_close(np.exp(jspn.log_prob(*genes, {"label": "LEEDS"})), 0.25)
    assert_close(np.exp(jspn.log_prob(*towns, {"label": "la"})), 0.75)
    for unseen in ("aa", "bb"):
        with pytest.raises(jspn.DataError, match=f"the label '{unseen}' was not seen"):
            jspn.log_prob(*genes, {"label": unseen})


@pytest.mark.parametrize(("seen", "unseen"), [("AA", "Aa"), ("RRYY", "rryy"), ("mW", "MW"), ("MW", "mW")])
def test_an_unseen_genotype_or_unit_is_not_taken_for_a_seen_one(seen, unseen):
    with pytest.raises(jspn.DataError, match=f"the label '{unseen}' was not seen"):
        jspn.log_prob(*learned(column({seen: 5, "other": 5})), {"label": unseen})


def test_a_small_letter_is_not_its_capital_in_sequences_that_have_both_kinds():
    model = jspn.hmm(["AaBA", "aABa"], 2)
    assert model.circuit.variables[0].labels == ("A", "B", "a")
    with pytest.raises(jspn.DataError, match="the label 'b' was not seen"):
        jspn.log_prob(*model, "AabA")


def test_a_classifier_keeps_genotypes_apart_in_its_cells_and_its_classes():
    rows = column({"AA": 30, "Aa": 50, "aa": 20})
    assert SPNClassifier().fit(rows, rows.label).predict(rows).tolist() == rows.label.tolist()
