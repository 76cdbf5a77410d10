"""The filter and the guide where plain float32 would fail, against the same sums in log space and float64."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm

import jspn
from jspn.sequences.block_matrix import BlockMatrix
from tests.oracles import assert_close


def model_of(start, transition, emission):
    """From logarithms."""
    circuit, params = jspn.hmm([[0, 1]], len(start), variables=emission.shape[1])
    params = jspn.set_params(circuit, params, "start", log_weights=start)
    params = jspn.set_params(circuit, params, "transition", log_weights=transition)
    return jspn.Model(circuit, jspn.set_params(circuit, params, "emission", log_probs=emission))


def forward(start, transition, log_likelihoods):
    """log p(state, observations so far) at each step."""
    joints = [start + log_likelihoods[0]]
    for own in log_likelihoods[1:]:
        joints.append(logsumexp(joints[-1][:, None] + transition, axis=0) + own)
    return np.array(joints)


def scanned(follow, series):
    return jax.lax.scan(lambda state, step: (follow.update(state, step),) * 2, follow.init(), series)[1]


def harsh_logs(rng, is_allowed):
    """Distributions in which some entries are far below the smallest float32."""
    logs = rng.normal(size=is_allowed.shape) - 120 * rng.integers(3, size=is_allowed.shape)
    return log_softmax(np.where(is_allowed, logs, -np.inf), axis=-1)


PATTERNS = {
    "chain": np.eye(12) + np.eye(12, k=1) > 0,
    "triangle": np.triu(np.ones((12, 12), bool)),
    "full": np.ones((12, 12), bool),
}


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("pattern", [*PATTERNS, "mild"])
def test_the_filter_under_tiny_and_zero_weights(pattern, is_traced):
    rng = np.random.default_rng(0)
    start, emission = harsh_logs(rng, np.arange(12) < 4), harsh_logs(rng, np.ones((12, 5), bool))
    transition = harsh_logs(rng, PATTERNS[pattern]) if pattern in PATTERNS else np.log(rng.dirichlet([1] * 12, 12))
    series, (circuit, params) = rng.integers(5, size=40), model_of(start, transition, emission)

    def run(params):
        return scanned(jspn.hmm_filter(circuit, params), series)

    states, joints = (jax.jit(run) if is_traced else run)(params), forward(start, transition, emission.T[series])
    assert_close(states.log_prob, logsumexp(joints, axis=1))
    assert_close(states.posterior, np.exp(log_softmax(joints, axis=1)), 1e-3)
    if is_traced:
        slopes = jax.grad(lambda params: run(params).log_prob[-1])(params).log_weights
        longer = jspn.hmm([[0, 1]], 12, variables=5, length=40).circuit
        assert_close(slopes, jspn.expected_counts(longer, params, series).counts, 1e-3)


@pytest.mark.parametrize(("count", "below", "above"), [(25, 0, 25), (38, 38, 0), (50, 3, 20)])
def test_the_filter_by_blocks_of_states(count, below, above):
    """Triangles and a wide band, with one tiny transition among the others. States fall thousands of nats behind."""
    rng = np.random.default_rng(0)
    logs = np.where(np.triu(np.tri(count, k=above), -below), rng.normal(size=(count, count)), -np.inf)
    logs[10, 10] = -150
    start, emission = harsh_logs(rng, np.arange(count) % 9 == 7), harsh_logs(rng, np.ones((count, 5), bool))
    transition, series = log_softmax(logs, axis=1), rng.integers(5, size=40)
    follow = jspn.hmm_filter(*model_of(start, transition, emission))
    assert any(isinstance(part, BlockMatrix) for part in follow.transitions)
    states, joints = scanned(follow, series), forward(start, transition, emission.T[series])
    assert_close(states.log_prob, logsumexp(joints, axis=1))
    predicted = logsumexp(log_softmax(joints, axis=1)[:, :, None] + transition[None], axis=1)
    assert_close(states.belief.log_probs, predicted, 1e-3)


def test_a_state_comes_back_from_far_behind_with_its_digits():
    """Two coins, of which one is tossed throughout. After as many tails as heads they are equally likely again."""
    with np.errstate(divide="ignore"):
        model = model_of(np.log([0.25, 0.75]), np.log(np.eye(2)), np.log([[0.999, 0.001], [0.001, 0.999]]))
    states = scanned(jspn.hmm_filter(*model), np.repeat([0, 1], 5000))
    assert_close(states.posterior[-1], [0.25, 0.75], 1e-3)
    assert_close(states.log_prob[-1], 5000 * np.log(0.999 * 0.001), 1e-6)


def test_a_wild_cell_does_not_drown_the_other_channels():
    circuit, params = jspn.hmm(np.random.default_rng(0).normal(size=(2, 5, 2)), 2)
    params = jspn.set_params(circuit, params, "emission", mean=np.array([[0.0, 0.0], [0.0, 1.0]]), std=1.0)
    follow = jspn.hmm_filter(circuit, jspn.set_params(circuit, params, "start", weights=0.5))
    assert_close(follow.update(follow.init(), [1e5, 2.0]).posterior, np.exp(log_softmax([-2.0, -0.5])))


def test_a_pickled_state_of_plain_probabilities_goes_on():
    follow = jspn.hmm_filter(*jspn.hmm([[0, 1, 1]], 3))
    state = follow.update(follow.init(), 1)
    released = pickle.loads(b"cjspn.sequences.filter\nFilterState\n.")  # the class as such a pickle names it
    stored = released(*state._replace(belief=state.predicted))
    assert_close(follow.update(stored, 0).log_prob, follow.update(state, 0).log_prob)


@pytest.mark.parametrize("large", [0.01, 0.9])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_guide_under_tiny_and_zero_weights(pattern, large, monkeypatch):
    monkeypatch.setattr("jspn.sequences.lookahead.LARGE_CLASS", large)
    strings = np.array(list(itertools.product(range(3), repeat=4)))
    obeys = ((strings[:, :-1] == 2) & (strings[:, 1:] == 0)).any(1)
    for rng in map(np.random.default_rng, range(3)):
        start, transition = harsh_logs(rng, np.arange(12) < 2), harsh_logs(rng, PATTERNS[pattern])
        emission, prompt = harsh_logs(rng, np.ones((12, 3), bool)), rng.integers(3, size=3).tolist()
        guide = jspn.hmm_guide(*model_of(start, transition, emission), *jspn.containing([[2, 0]], 3), length=4)
        logs = np.array([logsumexp(forward(start, transition, emission.T[[*prompt, *each]])[-1]) for each in strings])
        state, first = guide.init(prompt), int(rng.integers(3))
        for prefix, own in ([], state), ([first], guide.update(state, first)):
            cases = [(strings[:, : len(prefix) + 1] == [*prefix, symbol]).all(1) for symbol in range(3)]
            expected = [logsumexp(logs[case & obeys]) - logsumexp(logs[case]) for case in cases]
            assert_close(guide.lookahead(own), expected, 1e-3)


@pytest.mark.parametrize("declared", ["real", "adaptive"])
def test_large_readings_keep_their_digits_on_the_way_in_and_out(declared):
    series = 3e9 + np.random.default_rng(0).normal(np.repeat([0, 40, 0, 40], 10))
    model = jspn.hmm(series, 2, variables=declared)
    follow = jspn.hmm_filter(*model)
    state = jax.tree.map(lambda each: each[-1], scanned(follow, follow.encode(series[:15])))
    assert_close(state.log_prob, jspn.log_prob(*model, series[:15]), 1e-4)
    assert_close(follow.forecast(state, 25).mean - 3e9, jspn.mean(*model, series[:15])[15:] - 3e9, 1e-3)
    with pytest.raises(jspn.DataError, match=r"lost their digits.*encode\(series\)"):
        scanned(follow, series)


@pytest.mark.parametrize("level", [10**6, 1_700_000_000, -(2**30)])
def test_whole_readings_keep_their_digits_in_a_scan(level):
    series = level + np.random.default_rng(0).integers(9, size=12)
    circuit, params = jspn.hmm(series, 1, variables="real")
    follow = jspn.hmm_filter(circuit, jspn.set_params(circuit, params, "emission", mean=level + 4.0, std=3.0))
    assert_close(scanned(follow, series).log_prob, norm.logpdf(series - level, 4, 3).cumsum())


def test_a_forecast_counts_its_means_in_float64():
    follow = jspn.hmm_filter(*jspn.hmm(1e9 + np.arange(9.0), 2, variables="real"))
    with pytest.raises(jspn.StructureError, match="a forecast of .* steps needs at least"):
        follow.forecast(follow.init(), 10**9)


def test_a_long_forecast_stays_a_distribution_and_an_absurd_one_is_refused():
    circuit, params = jspn.hmm([[0, 1]], 2)
    params = jspn.set_params(circuit, params, "transition", weights=np.array([[0.9, 0.1], [0.3, 0.7]]) * 1.0005)
    follow = jspn.hmm_filter(circuit, params)
    assert_close(follow.forecast(follow.init(), 10**5).states[-1], [0.75, 0.25])
    for steps in 10**10, np.int64(2**62), 10**30:
        with pytest.raises(jspn.StructureError, match="a forecast of .* steps needs at least"):
            follow.forecast(follow.init(), steps)
