"""Each query against enumeration. A check takes the `Enumeration` of a model, and `Evidence` if the query does."""

import itertools
import warnings

import jax
import numpy as np
from scipy import special

import jspn
from tests.composition.enumeration import value
from tests.oracles import assert_close
from tests.search.ranking import assert_are_the_best, masses_of_answers

NAN, DRAWS = np.nan, 1500


def likelihoods(oracle, evidence):
    return oracle.likelihoods(evidence.cells, evidence.logs)


def posteriors(oracle, evidence):
    return oracle.posteriors(likelihoods(oracle, evidence))


def by_row(answer, evidence):
    assert answer.shape[: len(evidence.leading)] == evidence.leading
    return np.asarray(answer, float).reshape(-1, *answer.shape[len(evidence.leading) :])


def asked(query, oracle, evidence, *arguments):
    return by_row(query(*oracle.model, *arguments, evidence.given), evidence)


def tolerance(oracle):
    """A grid is not the whole line."""
    return 1e-4 if oracle.is_finite.all() else 2e-3


def log_value(oracle, evidence):
    expected = np.log(likelihoods(oracle, evidence) @ oracle.mass)
    assert_close(asked(jspn.log_value, oracle, evidence), expected, 1e-4)
    assert_close(asked(jspn.log_prob, oracle, evidence), expected - np.log(oracle.mass.sum()), 1e-4)


def conditional_log_prob(oracle, evidence):
    found = asked(jspn.conditional_log_prob, oracle, evidence, [NAN, 1, NAN])
    assert_close(np.exp(found), posteriors(oracle, evidence) @ (oracle.rows[:, 1] == 1), 1e-4)


def event_of(oracle):
    """It leaves out the last variable's lowest values."""
    low = oracle.values[2][np.searchsorted(np.cumsum(oracle.probs.reshape(-1, len(oracle.values[2])).sum(0)), 0.1)]
    low += oracle.widths[2] / 2
    return {0: {0, 1}, 2: jspn.Interval(low=low)}, (oracle.rows[:, 0] < 2) & (oracle.rows[:, 2] >= low)


def event_log_prob(oracle, evidence):
    event, holds = event_of(oracle)
    found = asked(jspn.event_log_prob, oracle, evidence, event)
    assert_close(np.exp(found), posteriors(oracle, evidence) @ holds, tolerance(oracle))


def marginals(oracle, evidence):
    found = asked(jspn.marginals, oracle, evidence)
    is_value = oracle.rows[..., None] == np.arange(found.shape[-1])
    expected = np.einsum("rx,xvk->rvk", posteriors(oracle, evidence), is_value)
    assert_close(found, np.where(oracle.is_finite[:, None], expected, NAN), 1e-4)
    assert_close(found[:, oracle.is_finite].sum(-1), np.ones((6, oracle.is_finite.sum())))


def moments(oracle, evidence):
    probs, centre = posteriors(oracle, evidence), oracle.probs @ oracle.rows
    mean = probs @ (oracle.rows - centre)
    deviations = oracle.rows - centre - mean[:, None]
    covariance = np.einsum("rx,rxu,rxv->ruv", probs, deviations, deviations)
    assert_close(asked(jspn.mean, oracle, evidence) - centre, mean, tolerance(oracle))
    assert_close(asked(jspn.variance, oracle, evidence), np.einsum("rvv->rv", covariance), 2 * tolerance(oracle))
    assert_close(asked(jspn.covariance, oracle, evidence), covariance, 2 * tolerance(oracle))


def quantile(oracle, evidence):
    probs, found = posteriors(oracle, evidence), asked(jspn.quantile, oracle, evidence, 0.37)
    for index, values in enumerate(oracle.values):
        expected = values[(probs @ (oracle.rows[:, index, None] <= values) >= 0.37).argmax(1)]
        assert (abs(found[:, index] - expected) <= 0.51 * oracle.widths[index]).all()


def mpe(oracle, evidence):
    """A single gap gets its most probable value. Several get those of the best pair of a row and an induced tree."""
    found = asked(jspn.mpe, oracle, evidence)
    assert (np.isnan(evidence.cells) | (found == evidence.cells)).all()
    soft = oracle.likelihoods(np.full_like(evidence.cells, NAN), evidence.logs)
    nearest = abs(found[:, None] - oracle.rows).sum(-1).argmin(1)
    is_single = np.isnan(evidence.cells).sum(1) == 1
    for rows, combine, tolerance in (is_single, np.sum, 1e-3), (~is_single, np.max, 1e-4):  # a grid misses a summit
        best = ((likelihoods(oracle, evidence) > 0) * soft * value(oracle.model, oracle.rows, combine)).max(1)
        ratio = soft[range(6), nearest] * value(oracle.model, found, combine) / best
        assert_close(ratio[rows], np.ones(rows.sum()), tolerance)
        assert (ratio[rows] > 1 - 1e-4).all()


def most_probable(oracle, evidence):
    """The three best of the first two variables."""
    found = [by_row(each, evidence) for each in jspn.most_probable(*oracle.model, evidence.given, over=[0, 1], k=3)]
    for *own, weights, cells in zip(*found, likelihoods(oracle, evidence), evidence.cells, strict=True):
        masses = masses_of_answers(oracle.rows, weights * oracle.probs, cells, [0, 1])
        assert_are_the_best(jspn.MostProbable(*own), masses, tolerance(oracle))


def most_probable_paths(oracle, evidence):
    """The two best, which are exact under a constraint too."""
    names = {oracle.model.circuit.name_of(node) for _, sums in oracle.hidden for node in sums}
    found = jspn.most_probable(*oracle.model, evidence.given, over=sorted(names), k=2)
    paths, log_probs, _, is_optimal = (by_row(each, evidence) for each in found)
    every = list(itertools.product(range(2), repeat=len(oracle.hidden)))
    probs = (
        likelihoods(oracle, evidence)
        @ np.transpose([oracle.mass_of_states(path) for path in every])
        / oracle.mass.sum()
    )
    assert is_optimal.all()
    assert_close(
        np.exp(log_probs) / probs.max(1, keepdims=True), np.sort(probs)[:, :-3:-1] / probs.max(1, keepdims=True), 1e-3
    )
    for row, rank in np.argwhere(log_probs > -np.inf):
        assert_close(
            log_probs[row, rank], np.log(probs[row, every.index(tuple(paths[row, rank, 3:]))]), tolerance(oracle)
        )


def assert_drawn_from(draws, probs, oracle):
    """``draws`` is (draws, variables). They keep a loose order, unless the evidence breaks it."""
    if "1 <= 0" in oracle.model.circuit.relations and (kept := probs * (oracle.rows[:, 1] <= oracle.rows[:, 0])).any():
        probs = kept / kept.sum()
    is_drawn = (draws[:, None, oracle.is_finite] == (finite := oracle.rows[:, oracle.is_finite])[None]).all(-1)
    assert (is_drawn @ probs > 0).all()
    for values in np.unique(finite, axis=0):
        share, wanted = (draws[:, oracle.is_finite] == values).all(1).mean(), probs @ (finite == values).all(1)
        assert abs(share - wanted) <= 5 * np.sqrt(max(wanted * (1 - wanted), 0) / DRAWS) + 2 / DRAWS
    deviations = oracle.rows - probs @ oracle.rows
    assert (abs((draws - probs @ oracle.rows).mean(0)) <= 5 * np.sqrt(probs @ deviations**2 / DRAWS) + 1e-3).all()


def sample(oracle, evidence):
    draws = np.asarray(jspn.sample(*oracle.model, jax.random.key(0), DRAWS, evidence.given), float)
    for own, probs in zip(by_row(np.moveaxis(draws, 0, -2), evidence), posteriors(oracle, evidence), strict=True):
        assert_drawn_from(own, probs, oracle)


def no_evidence_or_one_row(oracle):
    """These drop the rows axis, and draws without evidence may skip the pass."""
    for cells in None, np.array([NAN, 1, NAN]):
        probs = oracle.probs if cells is None else oracle.posteriors(oracle.likelihoods(cells))[0]
        assert_close(jspn.mean(*oracle.model, cells) - probs @ oracle.rows, np.zeros(3), tolerance(oracle))
        assert_drawn_from(np.asarray(jspn.sample(*oracle.model, jax.random.key(0), DRAWS, cells), float), probs, oracle)


def sample_given_an_event(oracle):
    event, holds = event_of(oracle)
    draws = np.asarray(jspn.sample(*oracle.model, jax.random.key(0), DRAWS, event=event), float)
    assert_drawn_from(draws, oracle.probs * holds / (oracle.probs @ holds), oracle)


def hidden_marginals(oracle, evidence):
    found, weights = asked(jspn.hidden_marginals, oracle, evidence), likelihoods(oracle, evidence)
    masses = [
        [oracle.mass_of_states([None] * index + [state]) for state in range(found.shape[-1])]
        for index in range(len(oracle.hidden))
    ]
    assert_close(found, np.einsum("rx,hkx->rhk", weights / (weights @ oracle.mass)[:, None], masses), 1e-4)


def hidden_states(oracle, evidence):
    """Each path is the best, with any padding summed out, or there is a warning. A plain model never needs one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = asked(jspn.hidden_states, oracle, evidence).astype(int)
    if any("most probable" in str(each.message) for each in caught):
        is_mixture = "0/start" in oracle.model.circuit.names
        assert is_mixture or (oracle.model.circuit.has_hard_zeros and np.isnan(evidence.cells).any())
        return
    for path, weights, cells in zip(paths, likelihoods(oracle, evidence), evidence.cells, strict=True):
        count = sum(evidence.logs is not None or not np.isnan(cells[list(scope)]).all() for scope, _ in oracle.hidden)
        best = max(weights @ oracle.mass_of_states(each) for each in itertools.product(range(2), repeat=count))
        assert_close(weights @ oracle.mass_of_states(path[:count]) / best, 1)


def expected_counts(oracle, evidence):
    found, weights = jspn.expected_counts(*oracle.model, evidence.given), likelihoods(oracle, evidence)
    expected = oracle.counts(weights, evidence.weight)
    jax.tree.map(lambda *pair: assert_close(*pair, tolerance(oracle)), found.gradient, expected)
    assert_close(found.log_value, evidence.weight @ np.log(weights @ oracle.mass), 1e-4)
    assert_close(found.total_weight, evidence.weight.sum())


def objective(oracle, evidence):
    expected = np.average(oracle.log_probs(likelihoods(oracle, evidence)), weights=evidence.weight)
    assert_close(jspn.objective(*oracle.model, evidence.given), expected, 1e-4)


def conditional_objective(oracle, evidence):
    is_target = np.arange(3) == 1
    logs = None if evidence.logs is None else np.where(is_target[:, None], 0, evidence.logs)
    rest = oracle.likelihoods(np.where(is_target, NAN, evidence.cells), logs)
    expected = oracle.log_probs(likelihoods(oracle, evidence)) - oracle.log_probs(rest)
    found = jspn.objective(*oracle.model, evidence.given, targets=1)
    assert_close(found, np.average(expected, weights=evidence.weight), 1e-4)


def other_params(oracle):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: leaf + np.float32(rng.uniform(-0.2, 0.2, leaf.shape)), oracle.model.params)


def assert_estimates(estimate, expected):
    assert abs(estimate.value - expected) <= 5 * estimate.standard_error + 2e-3 * (abs(expected) > 1) + 1e-4


def information(oracle):
    other, probs = other_params(oracle), oracle.probs
    assert_estimates(jspn.entropy(*oracle.model), special.entr(probs).sum() + np.log(oracle.widths).sum())
    assert_estimates(jspn.kl_divergence(*oracle.model, other), special.rel_entr(probs, oracle.of(other).probs).sum())
    pairs = probs.reshape(*map(len, oracle.values)).sum(2)
    expected = special.rel_entr(pairs, np.outer(pairs.sum(1), pairs.sum(0))).sum()
    assert_estimates(jspn.mutual_information(*oracle.model, 0, 1), expected)


def surrogate(oracle, evidence):
    """It touches the objective at its anchor, and lies below it elsewhere."""
    (circuit, anchor), other, weights = oracle.model, other_params(oracle), likelihoods(oracle, evidence)
    at_anchor, at_other = (
        np.average(oracle.of(p).log_probs(weights), weights=evidence.weight) for p in (anchor, other)
    )
    assert_close(jspn.surrogate(circuit, anchor, anchor, evidence.given), at_anchor, 1e-4)
    assert at_other - 0.1 < jspn.surrogate(circuit, other, anchor, evidence.given) < at_other + 1e-5


def induced_trees(oracle):
    trees = list(jspn.induced_trees(*oracle.model))
    assert len(trees) == jspn.cardinality(oracle.model.circuit)
    assert_close(sum(np.exp(tree.log_weight) for tree in trees), oracle.mass.sum(), 1e-4)
    is_one_tree = np.allclose(oracle.masses(add=np.max), oracle.mass, rtol=1e-9, atol=0)
    assert jspn.is_deterministic(*oracle.model) == is_one_tree


def first_row(evidence):
    return evidence.cells[0] if evidence.logs is None else jspn.Soft(evidence.logs[0], evidence.cells[0])


def posynomial(oracle, evidence):
    found = jspn.posynomial(*oracle.model, first_row(evidence))(
        np.exp(np.asarray(oracle.model.params.log_weights, float))
    )
    assert_close(found / (likelihoods(oracle, evidence)[0] @ oracle.mass), 1, 1e-4)


OF_EVIDENCE = [
    *(log_value, conditional_log_prob, event_log_prob, marginals, moments, quantile, mpe, sample),
    *(most_probable, most_probable_paths),
    *(hidden_marginals, hidden_states, expected_counts, objective, conditional_objective, surrogate, posynomial),
]
OF_A_MODEL = [no_evidence_or_one_row, sample_given_an_event, information, induced_trees]
