"""Hidden Markov models against hmmlearn, and hidden variables against enumeration."""

import jax
import numpy as np
import pytest
from hmmlearn import hmm as rival

import jspn
from jspn import Bernoulli, Categorical, Product, Sum, named
from tests.oracles import assert_close, assert_never_falls

NAN = np.nan
LENGTHS = np.random.default_rng(0).integers(1, 13, 40)


def padded(cells):
    return np.where(np.arange(12) < LENGTHS[:, None], cells, NAN)


def symbols(count=5):
    return padded(np.random.default_rng(1).integers(2, size=(40, 12)).cumsum(1) % count)


def twin_of(model, twin):
    twin.startprob_, twin.transmat_ = (jspn.get_params(*model, name)["weights"] for name in ("start", "transition"))
    emission = jspn.get_params(*model, "emission")
    if "probs" in emission:
        twin.emissionprob_ = emission["probs"]
    elif "rate" in emission:
        twin.lambdas_ = emission["rate"][:, None]
    else:
        twin.means_, twin.covars_ = emission["mean"][:, None], emission["std"][:, None] ** 2
    return twin


def flat(rows):
    cells = rows[~np.isnan(rows)][:, None]
    return cells.astype(int) if (cells % 1 == 0).all() else cells


STEPS = {"n_components": 3, "n_iter": 4, "tol": 0, "init_params": ""}
CASES = {
    "symbols": (symbols(), None, rival.CategoricalHMM(**STEPS), "emissionprob_", "probs"),
    "many symbols": (17 * symbols(), 200, rival.CategoricalHMM(n_features=200, **STEPS), "emissionprob_", "probs"),
    "counts": (3 * symbols(), jspn.Poisson, rival.PoissonHMM(**STEPS), "lambdas_", "rate"),
    "reals": (
        symbols() + np.random.default_rng(2).normal(size=(40, 12)),
        None,
        rival.GaussianHMM(covars_prior=0, **STEPS),
        "means_",
        "mean",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_cccp_is_baum_welch_step_for_step(case):
    rows, declared, twin, theirs, ours = CASES[case]
    circuit, params = model = jspn.hmm(rows, 3, variables=declared)
    twin_of(model, twin).fit(flat(rows), LENGTHS)
    result = jspn.fit(jspn.cccp(circuit, smoothing=0), params, rows, max_iter=4, tol=0)
    assert_close(result.history.train[:4], np.array(twin.monitor_.history) / len(rows))
    assert_close(jspn.get_params(circuit, result.params, "transition")["weights"], twin.transmat_, 1e-4)
    assert_close(jspn.get_params(circuit, result.params, "emission")[ours], getattr(twin, theirs).squeeze(), 1e-4)


def test_posteriors_and_viterbi_paths_with_padding():
    rows = symbols()
    model = jspn.hmm(rows, 3)
    model = model._replace(params=jspn.fit(jspn.cccp(model.circuit), model.params, rows, max_iter=5).params)
    twin, is_seen = twin_of(model, rival.CategoricalHMM(3)), ~np.isnan(rows)
    assert_close(np.asarray(jspn.hidden_marginals(*model, rows))[is_seen], twin.predict_proba(flat(rows), LENGTHS))
    assert np.array_equal(np.asarray(jspn.hidden_states(*model, rows))[is_seen], twin.predict(flat(rows), LENGTHS))


@pytest.mark.parametrize("length", [1, 2, 30])
def test_the_parameters_fit_any_length(length):
    model, other = jspn.hmm(symbols(), 3), jspn.hmm(symbols(), 3, seed=1, length=length)
    row = np.arange(length) % 5
    assert_close(
        jspn.log_prob(other.circuit, model.params, row), twin_of(model, rival.CategoricalHMM(3)).score(row[:, None])
    )


@pytest.mark.parametrize("variables", ["real", 5, ["real", 5]])
@pytest.mark.parametrize(("states", "components"), [(2, 2), (3, 2), (2, 3)])
def test_the_parameters_of_components_fit_one_position(states, components, variables, tmp_path):
    steps = np.random.default_rng(0).integers(5, size=(6, 4, 2) if isinstance(variables, list) else (6, 4))
    longer, single = (
        jspn.hmm(steps, states, variables=variables, num_components=components, length=length) for length in (4, 1)
    )
    assert_close(single.params.log_weights, longer.params.log_weights)
    jspn.save(tmp_path / "model", *single)
    params, first = jspn.random_params(longer.circuit, jax.random.key(0)), list(steps[:, :1])
    expected = jspn.log_prob(longer.circuit, params, first)
    for circuit in single.circuit, jspn.load(tmp_path / "model").circuit:
        assert_close(jspn.log_prob(circuit, params, first), expected)


def test_labels_gaps_and_a_left_to_right_model():
    words = [list("aabbcc"), [*"abcc", None, None], ["a", None, *"bbcc"]] * 5
    circuit, params = jspn.hmm(words, 3)
    params = jspn.set_params(circuit, params, "transition", weights=np.triu(np.ones((3, 3))) / [[3], [2], [1]])
    params = jspn.set_params(circuit, params, "start", weights=[1, 0, 0])
    result = jspn.fit(jspn.cccp(circuit, keep_zeros=True), params, words, max_iter=30, tol=0)
    assert_never_falls(result.history.train)
    assert not np.tril(jspn.get_params(circuit, result.params, "transition")["weights"], -1).any()
    drawn = jspn.decode(circuit, jspn.sample(circuit, result.params, jax.random.key(0), 100))
    assert np.mean([list(word) == sorted(word) for word in drawn.to_numpy()]) > 0.95


def test_bad_sequences_are_named():
    with pytest.raises(jspn.DataError, match="row 1, position 2: .*7"):
        jspn.hmm([[0, 1, 2], [1, 1, 7]], variables=3)
    with pytest.raises(jspn.DataError, match="row 1: this sequence has 4 steps, but the circuit has 3"):
        jspn.log_prob(*jspn.hmm([[0, 1, 2], [1]]), [[0], [0, 1, 1, 0]])


def test_a_cluster_sums_out_what_lies_below_it():
    """The best single tree is in the second cluster, but the first has more probability."""
    spread = Sum([Product([Bernoulli(0, 0.9), Bernoulli(1, 0.5)]) for _ in range(4)])
    inner = named("inner", Sum([Categorical(1, [0.1, 0.9]), Categorical(1, [0.6, 0.4])]))
    model = jspn.build(named("cluster", Sum([spread, Product([Bernoulli(0, 0.6), inner])])))
    assert_close(jspn.hidden_marginals(*model, [1, NAN]), [[0.6, 0.4], [0.2, 0.2]])
    assert jspn.hidden_states(*model, [[1, NAN], [0, 0]]).tolist() == [[0, -1], [1, 1]]
    assert jspn.hidden_states(*model, [1, 1], "cluster").tolist() == [0]
    assert_close(jspn.hidden_marginals(*model, jspn.Soft([[-np.inf, 0], [0, 0]]), "cluster"), [[0.6, 0.4]])
    with pytest.raises(jspn.StructureError, match="no named sum"):
        jspn.hidden_states(*jspn.build(spread))


@pytest.mark.parametrize("states", [1, 3])
def test_one_position_has_one_hidden_variable(states):
    model, rows = jspn.hmm(symbols(), states, length=1), np.array([[0], [3]])
    expected = twin_of(model, rival.CategoricalHMM(states)).predict_proba(rows, [1, 1])[:, None]
    for each in model, jspn.multiply(model, jspn.automaton([[0] * 5], [0], 1)):
        assert_close(jspn.hidden_marginals(*each, rows), expected)
    assert np.array_equal(jspn.hidden_states(*model, rows), expected.argmax(-1))
    assert jspn.hidden_marginals(*jspn.hmm(symbols(), states, length=2)).shape == (2, states)
