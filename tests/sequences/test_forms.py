"""Sequences with channels, of unequal lengths and as text, and the start of an HMM."""

import jax
import numpy as np
import pandas as pd
import pytest
from hmmlearn import hmm as rival

import jspn
from tests.oracles import assert_close, assert_never_falls

NAN = np.nan
LENGTHS = [9, 4, 1, 7] * 5


def readings(channels=3):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(length, channels)) + 3 * rng.integers(2, size=(length, 1)) for length in LENGTHS]


def padded(sequences):
    return np.stack([np.pad(each, ((0, 9 - len(each)), (0, 0)), constant_values=NAN) for each in sequences])


def with_tables_of(model, twin):
    twin.startprob_, twin.transmat_ = (jspn.get_params(*model, name)["weights"] for name in ("start", "transition"))
    return twin, jspn.get_params(*model, "emission")


def test_channels_are_baum_welch_in_every_form():
    sequences = readings()
    circuit, params = model = jspn.hmm(sequences, 2)
    twin, emission = with_tables_of(model, rival.GaussianHMM(2, n_iter=3, tol=0, init_params="", covars_prior=0))
    twin.means_, twin.covars_ = emission["mean"], emission["std"] ** 2
    expected = [twin.score(each) for each in sequences]
    whole = padded(sequences)
    for form in sequences, whole, whole.reshape(20, -1), [each.tolist() for each in sequences]:
        assert_close(jspn.log_prob(*model, form), expected)
    assert_close(jax.jit(jspn.log_prob)(*model, whole), expected)
    assert_close(jspn.log_prob(*model, sequences[1]), expected[1])
    assert_close(jspn.hidden_marginals(*model, sequences)[1, :4], twin.predict_proba(sequences[1]))

    twin.fit(np.vstack(sequences), LENGTHS)
    for form in sequences, [whole[:8], whole[8:]]:
        result = jspn.fit(jspn.cccp(circuit, 0), params, form, max_iter=3, tol=0)
        assert_close(jspn.get_params(circuit, result.params, "emission")["mean"], twin.means_, 1e-4)


def test_mixtures_are_hmmlearns():
    sequences = readings(2)
    circuit, params = model = jspn.hmm(sequences, 2, num_components=3)
    twin, emission = with_tables_of(model, rival.GMMHMM(2, 3))
    twin.weights_ = jspn.get_params(*model, "component")["weights"]
    twin.means_, twin.covars_ = emission["mean"].swapaxes(1, 2), emission["std"].swapaxes(1, 2) ** 2
    assert_close(jspn.log_prob(*model, sequences), [twin.score(each) for each in sequences])
    assert_close(jspn.hidden_marginals(*model, sequences[0], ["start", "transition"]), twin.predict_proba(sequences[0]))
    assert_never_falls(jspn.fit(jspn.cccp(circuit, 0), params, sequences, max_iter=5, tol=0).history.train)


def test_frames_whose_channels_differ_in_kind_and_have_gaps(tmp_path):
    frames = [
        pd.DataFrame(
            {"speed": each[:, 0], "gear": np.where(each[:, 1] > 1, "high", "low"), "stops": abs(each[:, 2]) // 1}
        )
        for each in readings()
    ]
    frames[0].loc[2, ["speed", "gear"]] = None
    jspn.save(tmp_path / "model", *jspn.hmm(frames, 2, variables={"stops": jspn.Poisson}))
    model = jspn.load(tmp_path / "model")
    assert [set(jspn.get_params(*model, f"emission/*/{at}")) for at in range(3)] == [
        {"mean", "std"},
        {"probs"},
        {"rate"},
    ]
    codes = [frame.assign(gear=frame["gear"].map({"high": 0, "low": 1})).to_numpy(float) for frame in frames]
    assert_close(jspn.log_prob(*model, [frame.iloc[:, ::-1] for frame in frames]), jspn.log_prob(*model, padded(codes)))
    assert jspn.fit(jspn.cccp(model.circuit), model.params, frames, max_iter=2, tol=0).iterations == 2
    with pytest.raises(jspn.DataError, match="row 0: this sequence needs one column 'gear'"):
        jspn.log_prob(*model, [frame.drop(columns="gear") for frame in frames])


def test_a_blurred_rule_takes_the_sequences_too():
    sequences = [abs(each).astype(int) for each in readings()]
    circuit, params = jspn.hmm(sequences, 2)
    steps = [
        jspn.blurred(jspn.cccp(circuit), form).update(params, form)
        for form in (sequences, padded([1.0 * each for each in sequences]))
    ]
    assert_close(*(step.log_weights for step in steps))


def test_every_character_is_a_symbol():
    texts = ["to be, 1?", "To\tbe -", ""]
    circuit, params = jspn.hmm(texts, 2)
    labels = circuit.variables[0].labels
    assert labels == tuple(sorted(set("".join(texts))))
    expected = [[*map(labels.index, text), *[NAN] * (9 - len(text))] for text in texts]
    for form in (
        texts,
        list(map(list, texts)),
        pd.Series(texts),
        pd.DataFrame([[*text, *[None] * (9 - len(text))] for text in texts]),
    ):
        np.testing.assert_array_equal(jspn.encode(circuit, form), expected)
    assert_close(jspn.log_prob(circuit, params, "be "), jspn.log_prob(circuit, params, [["b", "e", " "]])[0])
    with pytest.raises(jspn.DataError, match="row 1, column 2: the symbol '.n' was not seen"):
        jspn.log_prob(circuit, params, ["to", "be\n"])


@pytest.mark.parametrize("seed", range(3))
def test_rare_levels_that_lie_far_apart_get_states_of_their_own(seed):
    rng = np.random.default_rng(seed)
    level = np.repeat(rng.permutation([0] * 52 + [1] * 4 + [2] * 2 + [3] * 2), 5).reshape(10, 30)
    circuit, params = jspn.hmm(x := 50.0 * level + rng.normal(size=level.shape), 4, seed=seed)
    means = jspn.get_params(circuit, jspn.fit(jspn.cccp(circuit), params, x).params, "emission")["mean"]
    assert abs(np.sort(means) - [0, 50, 100, 150]).max() < 2


def test_channels_without_their_axis_are_refused_with_the_remedy():
    rng = np.random.default_rng(0)
    with pytest.raises(jspn.DataError, match=r"3 variables are declared.*\(sequences, steps, channels\)"):
        jspn.hmm(rng.normal(size=(20, 30)), variables=[jspn.Gaussian] * 3)
