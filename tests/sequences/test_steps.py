"""The filter and the guide, against whole passes and enumeration."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from tests.composition.enumeration import value
from tests.oracles import assert_close

NAN = np.nan
RNG = np.random.default_rng(0)
SYMBOLS = RNG.integers(4, size=(20, 6))
MIXED = np.stack([1e9 + RNG.normal(size=(20, 6)), SYMBOLS, RNG.poisson(3, (20, 6)), RNG.normal(size=(20, 6))], -1)


def symbol_model(length=6):
    circuit, _ = jspn.hmm(SYMBOLS, 3, length=length)
    return jspn.Model(circuit, jspn.random_params(circuit, jax.random.key(0)))


@pytest.mark.parametrize(
    ("rows", "options"),
    [(SYMBOLS, {}), (MIXED, {"variables": ["real", 4, jspn.Poisson, "adaptive"], "num_components": 2})],
)
def test_the_filter_gives_what_a_pass_on_each_prefix_does(rows, options):
    model, sequence = jspn.hmm(rows, 3, **options), np.where(RNG.random(rows[0].shape) < 0.3, NAN, rows[0])
    follow, prefixes = jspn.hmm_filter(*model), [sequence[:count] for count in range(1, 6)]
    states = list(itertools.accumulate(sequence[:5], follow.update, initial=follow.init()))[1:]
    assert_close([state.log_prob for state in states], jspn.log_prob(*model, prefixes))
    hidden = jspn.hidden_marginals(*model, prefixes, ["start", "transition"])
    assert_close([state.posterior for state in states], hidden[np.arange(5), np.arange(5)])
    forecast = follow.forecast(states[2], 3)
    assert_close(forecast.states, hidden[2, 3:])
    assert_close(forecast.mean, jspn.mean(*model, prefixes)[2].reshape(sequence.shape)[3:])
    probs = jspn.marginals(*model, prefixes)[2].reshape(*sequence.shape, -1)[3:]
    assert_close(*(each if sequence.ndim == 1 else each[:, 1] for each in (forecast.probs, probs)))


def test_the_filter_is_pure_and_does_not_drift():
    circuit, params = symbol_model()

    def log_prob(params, sequence):
        follow = jspn.hmm_filter(circuit, params)
        return jax.lax.scan(lambda state, cell: (follow.update(state, cell), None), follow.init(), sequence)[0].log_prob

    assert_close(jax.jit(jax.vmap(log_prob, (None, 0)))(params, SYMBOLS), jspn.log_prob(circuit, params, SYMBOLS))
    slopes = jax.grad(log_prob)(params, SYMBOLS[0]).log_weights
    assert_close(slopes, jspn.expected_counts(circuit, params, SYMBOLS[0]).counts)
    even = jspn.set_params(circuit, params, "emission", probs=0.25)
    assert_close(log_prob(even, np.zeros(10**6, int)) / np.log(0.25), 1e6, 1e-6)
    assert log_prob(params, np.array([0, 7, 1])) == -np.inf


def test_the_filter_takes_labels_and_refuses_what_is_no_hmm():
    model = jspn.hmm(["a b", "ba"], 2)
    follow = jspn.hmm_filter(*model)
    state = follow.update(follow.update(follow.init(), " "), None)
    assert_close(state.log_prob, jspn.log_prob(*model, " "))
    with pytest.raises(jspn.DataError, match="outside the domain"):
        follow.update(state, 3)
    with pytest.raises(jspn.StructureError, match="no product, part or mixture"):
        jspn.hmm_filter(*jspn.multiply(model, jspn.automaton([[0, 0, -1]], [0], 3)))
    with pytest.raises(jspn.StructureError, match="does not add up to 1"):
        jspn.hmm_filter(model.circuit, jspn.set_params(*model, "start", weights=1))


def accepts(after, accepting, string):
    state = 0
    for symbol in string:
        state = -1 if state < 0 else after[state][symbol]
    return state in accepting


def has(string, phrase):
    return any(list(string[at : at + len(phrase)]) == list(phrase) for at in range(len(string)))


def test_containing():
    for rng in map(np.random.default_rng, range(15)):
        phrases = [rng.integers(3, size=rng.integers(4)).tolist() for _ in range(rng.integers(4))]
        after, accepting = jspn.containing(phrases, 4)
        for string in itertools.product(range(4), repeat=5):
            assert accepts(after, accepting, string) == all(has(string, phrase) for phrase in phrases)
    with pytest.raises(jspn.StructureError, match="list of symbols from 0 to 3, not 2"):
        jspn.containing([2, 1], 4)


@pytest.mark.parametrize("large", [0.01, 0.9])
@pytest.mark.parametrize(
    "options",
    [{"length": 5}, {"length": range(3, 6)}, {"length": (2, 4), "end": 3}, {"length": 5, "weights": [1, 0, 2, 0.5]}],
)
def test_lookahead_by_enumeration(options, large, monkeypatch):
    monkeypatch.setattr("jspn.sequences.lookahead.LARGE_CLASS", large)
    model, strings = symbol_model(5), np.array(list(itertools.product(range(4), repeat=5)))
    automaton = [[1, 0, 2, 0], [2, -1, 0, -1], [0, 1, 2, 1]], [2]
    guide, mass = jspn.hmm_guide(*model, *automaton, **options), value(model, strings)
    if "end" in options:
        obeys = [
            3 in each[2:] and 3 not in each[:2] and accepts(*automaton, each[: each.index(3)])
            for each in strings.tolist()
        ]
    else:
        lengths = np.ravel(options["length"])
        obeys = [any(accepts(*automaton, each[:length]) for length in lengths) for each in strings]
    for prefix in [], [2], [0, 0], [0, 1]:
        state = guide.init()
        for symbol in prefix:
            state = guide.update(state, symbol)
        score = obeys * np.array(options.get("weights", [1] * 4))[strings[:, len(prefix) :]].prod(1)
        cases = [mass * (strings[:, : len(prefix) + 1] == [*prefix, symbol]).all(1) for symbol in range(4)]
        assert_close(np.exp(guide.lookahead(state)), [own @ score / own.sum() for own in cases])


def test_lookahead_is_what_multiply_gives_and_samples_obey():
    model, rule = symbol_model(), jspn.containing([[0, 1], [3]], 4)
    guide, rows = jspn.hmm_guide(*model, *rule, length=6), np.full((4, 6), NAN)
    rows[:, 0], rows[:, 1] = 2, range(4)
    expected = jspn.log_value(*jspn.multiply(model, jspn.automaton(*rule, 6)), rows) - jspn.log_value(*model, rows)
    assert_close(guide.lookahead(guide.update(guide.init(), 2)), expected)

    def step(state, key):
        symbol = jax.random.categorical(key, guide.lookahead(state))
        return guide.update(state, symbol), symbol

    draw = jax.jit(jax.vmap(lambda key: jax.lax.scan(step, guide.init(), jax.random.split(key, 6))[1]))
    assert all(accepts(*rule, each) for each in draw(jax.random.split(jax.random.key(0), 200)).tolist())


def test_complex_weights_are_refused():
    with pytest.raises(ValueError, match="complex"):
        jspn.hmm_guide(*symbol_model(), *jspn.containing([[0]], 4), length=2, weights=[1, 1j, 1, 1])


def test_a_chance_far_below_the_smallest_float():
    circuit, params = jspn.hmm(SYMBOLS, 2)
    model = circuit, jspn.set_params(circuit, params, "emission", probs=0.25)
    guide = jspn.hmm_guide(*model, [[0, -1, -1, -1]], [0], length=400)
    assert_close(guide.lookahead(guide.init()), [399 * np.log(0.25), *[-np.inf] * 3])


@pytest.mark.parametrize("strength", [0, 1])
def test_the_processor_steers_a_stand_in_by_sampling_and_by_beams(strength):
    """The stand-in is a table of bigrams, with one token more than the HMM knows. 3 ends a text."""
    bigrams, rng = np.log(RNG.dirichlet([1] * 5, 5)), np.random.default_rng(0)
    rule = jspn.containing([[0, 1], [2, 2]], 4)
    guide = jspn.hmm_guide(*symbol_model(), *rule, length=(5, 7), end=3)

    def obeys(text):
        return 5 <= text.index(3) <= 7 and accepts(*rule, text[: text.index(3)])

    processor, texts = jspn.logits_processor(guide, strength), np.tile([2, 0], (50, 1))
    for _ in range(8):
        scores = processor(texts, bigrams[texts[:, -1]])
        texts = np.column_stack([texts, (scores + rng.gumbel(size=scores.shape)).argmax(1)])
    assert all(obeys(text[2:]) for text in texts.tolist())

    processor, beams, totals = jspn.logits_processor(guide, strength), np.full((3, 1), 2), np.array([0, -1e9, -1e9])
    while 3 not in beams[0]:
        scores = totals[:, None] + processor(beams, bigrams[beams[:, -1]])
        beam, token = np.divmod(np.argsort(-scores.ravel())[:3], 5)
        beams, totals = np.column_stack([beams[beam], token]), scores[beam, token]
    assert obeys(beams[0, 1:].tolist())
    assert_close(totals[0], bigrams[beams[0, :-1], beams[0, 1:]].sum(), 1e-4)


def test_filters_that_differ_only_in_an_axis_of_channels_share_no_forecast():
    tosses = np.array([[0, 0, 1, 1], [0, 1, 1, 1]])
    plain, with_axis = (jspn.hmm_filter(*jspn.hmm(each, 2)) for each in (tosses, tosses[..., None]))
    first, second = (follow.forecast(follow.init(), 3) for follow in (plain, with_axis))
    assert (first.mean.shape, first.probs.shape) == ((3,), (3, 2))
    assert (second.mean.shape, second.probs.shape) == ((3, 1), (3, 1, 2))


def test_one_jitted_function_reads_named_cells_by_the_channels_of_each_filter():
    steps = np.array([[1, 0], [1, 0], [1, 1], [0, 0]])
    log_prob = jax.jit(lambda follow, cells: follow.update(follow.init(), cells).log_prob)
    for names, row in [(["wind", "rain"], [1, 0]), (["rain", "wind"], [0, 1])]:
        model = jspn.hmm(pd.DataFrame(steps, columns=names), 2)
        expected = jspn.log_prob(*model, np.array(row + [np.nan] * 6))
        assert_close(log_prob(jspn.hmm_filter(*model), {"wind": 1, "rain": 0}), expected)
