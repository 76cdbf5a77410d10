import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jspn
from tests import oracles
from tests.oracles import QUICK_SEEDS, all_rows, assert_close, hidden_chain, posterior, random_dag

SIZES, NAN, KEY = (2, 3, 2, 2), np.nan, jax.random.key(0)
CASES = {
    "dag": (random_dag(QUICK_SEEDS[0]), SIZES),
    "another dag": (random_dag(2), SIZES),
    "dag with a dense block and a scan": (random_dag(QUICK_SEEDS[1]), SIZES),
    "dense": (hidden_chain(4, 5), (2,) * 4),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A circuit, and evidence on no variable, on some, and on all."""
    root, sizes = CASES[request.param]
    evidence = np.vstack(
        [
            [NAN] * 4,
            oracles.possible_rows(root, sizes, 6, missing=0.5),
            oracles.possible_rows(root, sizes, 1, missing=0),
        ]
    )
    return root, jspn.build(root), evidence, [posterior(root, sizes, row) for row in evidence]


def test_marginals_and_moments(case):
    _, model, evidence, posteriors = case
    size = int(posteriors[0][0].max()) + 1
    assert_close(
        jspn.marginals(*model, evidence),
        [[np.bincount(column.astype(int), p, size) for column in rows.T] for rows, p in posteriors],
    )
    covariances = np.array([np.cov(rows.T, aweights=p, bias=True) for rows, p in posteriors])
    assert_close(jspn.mean(*model, evidence), [p @ rows for rows, p in posteriors])
    assert_close(jspn.variance(*model, evidence), np.einsum("rvv->rv", covariances))
    assert_close(jspn.covariance(*model, evidence), covariances)


def test_conditionals_and_events(case):
    _, model, evidence, posteriors = case
    assert_close(
        np.exp(jspn.conditional_log_prob(*model, [1, NAN, 0, NAN], evidence)),
        [p[(rows[:, 0] == 1) & (rows[:, 2] == 0)].sum() for rows, p in posteriors],
    )
    event = {1: jspn.Interval(0.5, 7), 3: [0, 0], 0: {0, 1}}
    assert_close(
        np.exp(jspn.event_log_prob(*model, event, evidence)),
        [p[(rows[:, 1] >= 1) & (rows[:, 3] == 0)].sum() for rows, p in posteriors],
    )


def test_mpe_finds_the_best_tree_or_the_best_value_of_a_single_gap(case):
    root, model, evidence, posteriors = case
    best = np.asarray(jspn.mpe(*model, evidence))
    of_trees = oracles.value(root, best, np.maximum.reduce) / oracles.value(root, evidence, np.maximum.reduce)
    of_rows = oracles.value(root, best) / [oracles.value(root, rows[p > 0]).max() for rows, p in posteriors]
    assert_close(np.where(np.isnan(evidence).sum(1) == 1, of_rows, of_trees), np.ones(len(best)))
    assert (best == evidence)[~np.isnan(evidence)].all()


def test_samples_follow_the_posterior(case):
    _, model, evidence, posteriors = case
    draws = np.asarray(jspn.sample(*model, KEY, 6000, evidence))
    for own, (rows, p) in zip(draws.swapaxes(0, 1), posteriors, strict=True):
        counts = (own[:, None] == rows).all(2).sum(0)
        assert counts[p > 0].sum() == 6000
        assert (p > 0).sum() == 1 or stats.chisquare(counts[p > 0], 6000 * p[p > 0]).pvalue > 1e-4


def test_information_by_enumeration(case):
    _, model, _, [(rows, p), *_] = case
    joint = np.histogram2d(rows[:, 0], rows[:, 3], 2, weights=p)[0]
    assert_close(jspn.entropy(*model), [stats.entropy(p), 0])
    assert_close(
        jspn.mutual_information(*model, 0, [3]),
        [special.rel_entr(joint, np.outer(joint.sum(1), joint.sum(0))).sum(), 0],
    )
    other = jspn.random_params(model.circuit, KEY)
    assert_close(
        jspn.kl_divergence(*model, other),
        [stats.entropy(p, np.exp(oracles.log_value(model.circuit, other.log_weights, rows))), 0],
    )


def markov_chain(transitions):
    """Deterministic: each sum decides one variable."""
    below = [[], []]
    for v, table in reversed(list(enumerate(transitions))):
        cases = [jspn.Product([jspn.Indicator(v, k), *below[k]]) for k in range(2)]
        below = [[jspn.Sum(cases, row)] for row in table]
    return jspn.build(below[0][0])


def test_information_of_a_large_deterministic_circuit(monkeypatch):
    p, q = np.random.default_rng(0).dirichlet([2, 2], (2, 30, 2))
    state, entropy, divergence = np.array([1.0, 0]), 0, 0
    for ours, theirs in zip(p, q, strict=True):
        entropy, divergence = (
            entropy + state @ stats.entropy(ours, axis=1),
            divergence + state @ stats.entropy(ours, theirs, axis=1),
        )
        state = state @ ours
    assert_close(jspn.entropy(*markov_chain(p)), [entropy, 0])
    assert_close(jspn.kl_divergence(*markov_chain(p), markov_chain(q)), [divergence, 0])
    monkeypatch.setattr("jspn.queries.information.is_deterministic", lambda *_: False)
    for estimate, exact in [
        (jspn.entropy(*markov_chain(p)), entropy),
        (jspn.kl_divergence(*markov_chain(p), markov_chain(q), num_samples=20_000), divergence),
    ]:
        assert abs(estimate.value - exact) < 4 * estimate.standard_error < 0.02 * exact


def test_a_mixture_of_mixed_leaves():
    parts = [(0.3, -2.0, 0.5, 0.2, 0.1), (1.2, 3.0, 1.0, 0.7, 0.8)]
    products = [
        jspn.Product([jspn.Gaussian(0, m, s), jspn.Binomial(1, 3, b), jspn.Bernoulli(2, c)]) for _, m, s, b, c in parts
    ]
    model, (w, mean, std, b, c) = jspn.build(jspn.Sum(products, [0.3, 1.2])), np.array(parts).T
    share = w * c / (w @ c)
    means = np.stack([mean, 3 * b])
    expected = np.cov(means, aweights=share, bias=True) + np.diag([share @ std**2, share @ (3 * b * (1 - b))])
    assert_close(jspn.covariance(*model, [NAN, NAN, 1]), np.pad(expected, (0, 1)))
    assert_close(
        jspn.marginals(*model, [NAN, NAN, 1]),
        [[NAN] * 4, stats.binom.pmf(np.arange(4)[:, None], 3, b) @ share, [0, 1, 0, 0]],
    )
    draws = jspn.sample(*model, KEY, 5000, [NAN, NAN, 1])[:, 0]
    assert stats.kstest(draws, lambda x: stats.norm.cdf(x[:, None], mean, std) @ share).pvalue > 1e-3


def test_the_second_bit_follows_the_first(example):
    assert abs(jspn.sample(*example, KEY, 100_000, [1, NAN])[:, 1].mean() - 0.82) < 0.005


def test_mpe_maximises_over_leaves_too():
    def case(bit, p):
        return jspn.Product([jspn.Indicator(0, bit), jspn.Bernoulli(1, p), jspn.Bernoulli(2, p)])

    assert jspn.mpe(*jspn.build(jspn.Sum([case(0, 0.5), case(1, 0.9)], [0.6, 0.4])), [NAN] * 3).tolist() == [1, 1, 1]


def test_sample_shapes(example):
    for count, evidence, shape in [
        (None, None, (2,)),
        (5, None, (5, 2)),
        (None, [[1, NAN]] * 5, (5, 2)),
        (0, None, (0, 2)),
        (4, [[1, NAN]] * 3, (4, 3, 2)),
    ]:
        assert jspn.sample(*example, KEY, count, evidence).shape == shape


def test_many_samples_take_no_more_working_memory(example):
    def working_bytes(count):
        analysis = jax.jit(lambda key: jspn.sample(*example, key, count)).lower(KEY).compile().memory_analysis()
        return analysis.temp_size_in_bytes

    assert working_bytes(1_000_000) < 2 * working_bytes(1000) + 2**16
    jspn.sample(*example, KEY, 5000)
    tracemalloc.start()
    draws = jspn.sample(*example, KEY, 300_000)
    assert tracemalloc.get_traced_memory()[1] < draws.nbytes + 2**20
    tracemalloc.stop()


QUERIES = {
    "marginals": jspn.marginals,
    "mean": jspn.mean,
    "covariance": jspn.covariance,
    "mpe": jspn.mpe,
    "sample": lambda c, p, e: jspn.sample(c, p, KEY, evidence=e),
    "conditional": lambda c, p, e: jspn.conditional_log_prob(c, p, [NAN, 1], e),
    "event": lambda c, p, e: jspn.event_log_prob(c, p, {1: 1}, e),
}


@pytest.mark.parametrize("name", QUERIES)
def test_impossible_evidence_under_jit_and_outside(name):
    model, query = jspn.build(jspn.Product([jspn.Bernoulli(0, 1.0), jspn.Indicator(1, 1)])), QUERIES[name]
    evidence = np.array([[1, NAN], [0, NAN]])
    with pytest.raises(jspn.DataError, match="row 1: the evidence has probability zero"):
        query(*model, evidence)
    traced = jax.jit(jax.vmap(lambda row: query(*model, row)))(evidence)
    assert_close(traced[0], query(*model, evidence[[0, 0]])[0])
    assert np.isnan(traced[1]).all()


def test_traced_events_and_information(example):
    def ask(params, value):
        return jspn.event_log_prob(example.circuit, params, {0: value, 1: jspn.Interval(value, 1)}), jspn.entropy(
            example.circuit, params
        ).value

    event, entropy = jax.jit(jax.vmap(ask, (None, 0)))(example.params, jnp.arange(2))
    assert_close(np.exp(event), [0.5, 0.41])
    assert_close(
        entropy[0],
        stats.entropy(np.exp(oracles.log_value(example.circuit, example.params.log_weights, all_rows([2, 2])))),
    )


def test_bad_events(example):
    for event, message in [
        ({2: 1}, "no variable 2"),
        ({0: [3]}, "3 is outside"),
        ({0: (0, 1)}, "Interval"),
        ({0: jspn.Interval(1, 0)}, "low ≤ high"),
    ]:
        with pytest.raises(jspn.DataError, match=message):
            jspn.event_log_prob(*example, event)
