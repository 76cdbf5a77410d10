"""`most_probable` with a large k."""

import numpy as np
import pytest

import jspn
from jspn import Bernoulli, Product
from jspn.errors import LimitError
from jspn.search.best_answers import BestAnswers
from tests.oracles import assert_close


def coins(count):
    """The model of some independent coins, and the probabilities of all their joint values, the highest first."""
    ones = np.random.default_rng(0).uniform(0.1, 0.9, count)
    probs = np.ones(1)
    for p in ones:
        probs = np.outer(probs, [1 - p, p]).ravel()
    return jspn.build(Product([Bernoulli(index, p) for index, p in enumerate(ones)])), np.sort(probs)[::-1]


@pytest.mark.parametrize(("count", "k"), [(1, 10**9), (15, 10**9), (3, 10**30), (12, 1500), (14, 1500)])
def test_it_lists_the_k_best_or_all_that_there_are(count, k):
    model, probs = coins(count)
    found = jspn.most_probable(*model, k=k)
    assert found.is_optimal and len(np.unique(found.values, axis=0)) == len(found.values) == min(k, 2**count)
    assert_close(found.log_prob, np.log(probs[:k]))
    assert_close(jspn.log_prob(*model, found.values), found.log_prob)


def test_evidence_lowers_the_number_of_answers():
    model = jspn.build(Product([Bernoulli(index, 0.75) for index in range(40)]))
    rows = np.ones((2, 40))
    rows[0, :2] = rows[1, -1] = np.nan
    found = jspn.most_probable(*model, rows, k=10**9)
    given = np.exp(found.log_prob - np.asarray(jspn.log_prob(*model, rows))[:, None])
    assert_close(given, np.array([[9, 3, 3, 1], [12, 4, 0, 0]]) / 16, 1e-4)


def test_padding_that_would_not_fit_in_memory_is_left_out():
    model, rows = coins(12)[0], np.ones((1000, 12))
    rows[:, 0] = np.nan
    assert jspn.most_probable(*model, rows, k=10**6).values.shape == (1000, 2, 12)


def test_zeros_lower_the_number_of_answers():
    """Of the 2⁵⁰ strings, 51 have no 0 after a 1."""
    found = jspn.most_probable(*jspn.automaton([[0, 1], [-1, 1]], [0, 1], 50), k=10**9)
    assert found.is_optimal and sorted(found.values.sum(1)) == list(range(51))


def test_more_answers_than_evaluations_are_refused():
    with pytest.raises(LimitError, match="2,097,152 answers.* lower k, or raise max_evaluations"):
        jspn.most_probable(*jspn.build(Product([Bernoulli(index, 0.3) for index in range(21)])), k=10**9)


def test_the_best_answers_are_those_of_a_sort():
    rng, best = np.random.default_rng(0), BestAnswers(20, 1)
    scores = rng.normal(size=100)
    for answers in (offered := rng.integers(100, size=(15, 10))):
        best.add(answers[:, None], scores[answers])
    expected = sorted(np.unique(offered), key=lambda answer: -scores[answer])[:20]
    assert best.ranked()[0][:, 0].tolist() == expected and best.to_beat == scores[expected[-1]]
