"""Posteriors, paths, means and counts keep their digits in float32, however large log f is."""

import numpy as np
import pytest
from scipy import special, stats

import jspn
from jspn import Bernoulli, Gaussian, Poisson, Product, Sum, named
from tests.oracles import assert_close

NAN = np.nan
MEANS = np.array([0.0, 2.0, 4.0])
TRANSITIONS = {
    "sticky": [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.07, 0.03, 0.9]],
    "left to right": [[0.7, 0.3, 0], [0, 0.8, 0.2], [0, 0, 1]],
}


def by_hand(log_emissions, transition, add):
    """(steps, states): the forward plus the backward recursion in float64, less the largest of each step."""
    with np.errstate(divide="ignore"):
        transition = np.log(transition)
    log_emissions = log_emissions - log_emissions.max(1, keepdims=True)
    forward, backward = [log_emissions[0]], [np.zeros(len(transition))]
    for ahead, behind in zip(log_emissions[1:], log_emissions[:0:-1], strict=True):
        forward.append(add(forward[-1][:, None] + transition, axis=0) + ahead)
        backward.append(add(transition + behind + backward[-1], axis=1))
    both = np.array(forward) + backward[::-1]
    return both - both.max(1, keepdims=True)


@pytest.mark.parametrize("transition", TRANSITIONS)
def test_wild_readings_in_a_sequence(transition):
    x = np.float32(np.repeat(MEANS, 4) + np.random.default_rng(0).normal(size=(4, 12)))
    x[:, 3], x[0, 10], x[1, 1], x[2, [5, 9]], x[3, 6] = NAN, 99_999, -99_999, [-3000, 3000], 300
    circuit, params = jspn.hmm(x, 3)
    params = jspn.set_params(circuit, params, "emission", mean=MEANS, std=1.0)
    params = jspn.set_params(circuit, params, "transition", weights=TRANSITIONS[transition])
    params = jspn.set_params(circuit, params, "start", weights=1 / 3)
    logs = np.nan_to_num(stats.norm.logpdf(x[..., None].astype(float), MEANS))
    posterior = special.softmax([by_hand(each, TRANSITIONS[transition], special.logsumexp) for each in logs], axis=-1)
    assert_close(jspn.hidden_marginals(circuit, params, x), posterior, 2e-4)
    assert_close(jspn.mean(circuit, params, x)[:, 3], posterior[:, 3] @ MEANS, 2e-4)
    counts = jspn.expected_counts(circuit, params, x).leaves["Gaussian"].weight
    assert_close(counts, np.delete(posterior, 3, 1).sum((0, 1)), 2e-4)
    paths = [by_hand(each, TRANSITIONS[transition], np.max).argmax(1) for each in logs]
    assert np.array_equal(jspn.hidden_states(circuit, params, x), paths)


@pytest.mark.parametrize("reading", [1e3, 2e4, 1e6])
def test_a_wild_reading_whose_best_state_cannot_be_reached(reading):
    if reading > 2e4 and jspn.backend() == "xla":
        pytest.skip("XLA keeps the digits only while |log f| is below 2²⁸")
    x, std = np.float32(np.repeat(MEANS, 4) + np.random.default_rng(0).normal(size=(1, 12))), np.array([1, 1, 3])
    x[0, 10], transition = reading, np.array([[0.7, 0.3, 0], [0.2, 0.8, 0], [0, 0, 1]])
    circuit, params = jspn.hmm(x, 3)
    params = jspn.set_params(circuit, params, "emission", mean=MEANS, std=std)
    params = jspn.set_params(circuit, params, "transition", weights=transition)
    params = jspn.set_params(circuit, params, "start", weights=np.array([0.5, 0.5, 0]))
    logs = stats.norm.logpdf(x[0, :, None].astype(float), MEANS[:2])
    posterior = special.softmax(by_hand(logs, transition[:2, :2], special.logsumexp), axis=-1)
    assert_close(jspn.hidden_marginals(circuit, params, x)[0, :, :2], posterior, 2e-4)


def test_a_long_sequence():
    row = np.random.default_rng(0).integers(20, size=(1, 20_000))
    model = jspn.hmm(row, 3)
    start, transition, emission = (
        np.array(*jspn.get_params(*model, name).values()) for name in ("start", "transition", "emission")
    )
    logs = np.log(emission.T[row[0]])
    logs[0] += np.log(start)
    expected = special.softmax(by_hand(logs, transition, np.logaddexp.reduce), axis=1)
    assert_close(jspn.hidden_marginals(*model, row)[0], expected, 1e-4)


@pytest.mark.parametrize(("leaf", "cell"), [(lambda: Gaussian(1, 0, 1), 1e6), (lambda: Poisson(1, 2.0), 10**6)])
def test_a_wild_cell_that_all_components_explain_alike(leaf, cell):
    model = jspn.build(Sum([Product([Bernoulli(0, p), leaf(), Bernoulli(2, p)]) for p in (0.9, 0.2)]))
    assert_close(jspn.marginals(*model, [1, cell, NAN])[2, 1], (0.81 + 0.04) / 1.1)
    assert jspn.mpe(*model, [[1, cell, NAN], [0, cell, NAN]])[:, 2].tolist() == [1, 0]


MANY_COLUMNS = {
    "one-hot": (8000, lambda v, t: Bernoulli(v, t)),
    "lookups": (1500, lambda v, t: jspn.Categorical(v, np.append(t, np.ones(99)) / (t + 99))),
    "a family": (4000, lambda v, t: jspn.Exponential(v, 0.5 + t / 30)),
}


@pytest.mark.parametrize("kind", MANY_COLUMNS)
def test_a_mixture_over_many_columns(kind):
    """The oracle adds in float64 what each column gives in float32, so that only the sums are on trial."""
    (count, leaf), rng = MANY_COLUMNS[kind], np.random.default_rng(0)
    settings, x = rng.uniform(0.3, 0.7, 10) + rng.normal(0, 0.003, (2, 10)), rng.integers(2, size=(4, count))
    cases = [Product(leaf(v, own[v % 10]) for v in range(count)) for own in settings]
    logs = np.array([[jspn.log_value(*jspn.build(leaf(0, t)), [[0], [1]]) for t in own] for own in settings], float)
    expected = special.softmax(logs[:, np.arange(count) % 10, x].sum(-1).T, axis=1)
    assert 0.02 < expected.max(1).min() < 0.98
    assert_close(jspn.hidden_marginals(*jspn.build(named("cluster", Sum(cases))), x)[:, 0], expected, 1e-4)
