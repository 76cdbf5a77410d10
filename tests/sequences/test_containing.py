"""The automaton of phrases, against a search of the text, and at large sizes."""

import numpy as np
import pytest

import jspn


def accepted_prefixes(rule, text):
    state, states = 0, []
    for symbol in text:
        states.append(state := rule[0][state, symbol])
    return np.isin(states, rule[1]).tolist()


@pytest.mark.parametrize("num_symbols", [2, 3])
def test_overlapping_phrases_against_a_search(num_symbols):
    for rng in map(np.random.default_rng, range(60)):
        phrases = [rng.integers(2, size=rng.integers(1, 7)).tolist() for _ in range(rng.integers(1, 6))]
        rule, text = jspn.containing(phrases, num_symbols), rng.integers(num_symbols, size=150).tolist()
        expected = [all(bytes(each) in bytes(text[: stop + 1]) for each in phrases) for stop in range(len(text))]
        assert accepted_prefixes(rule, text) == expected


def test_states_are_numbered_breadth_first():
    """Stored parameters of an `automaton` depend on that order."""
    transitions, accepting = jspn.containing([[1, 1], [0]], 3)
    assert transitions.tolist() == [[1, 2, 0], [1, 3, 1], [1, 4, 0], [1, 5, 1], [5, 4, 4], [5, 5, 5]]
    assert accepting == [5]


def test_a_long_phrase_has_a_state_for_each_symbol():
    phrase = [0, 1] * 1500
    rule = jspn.containing([phrase, phrase[1:100]], 2)
    assert len(rule[0]) == 3001
    assert accepted_prefixes(rule, [0, 1, 0, *phrase]) == [False] * 3002 + [True]


def test_phrases_within_others_cost_nothing():
    assert len(jspn.containing([[1] * length for length in range(1, 100)], 2)[0]) == 100


@pytest.mark.parametrize(
    ("shape", "num_symbols"), [((24, 9), 4), ((5000, 20), 2), ((18, 1), 10**5), ((1, 10**5), 10**5)]
)
def test_too_many_states_are_refused_before_any_is_made(shape, num_symbols):
    with pytest.raises(jspn.StructureError, match="these phrases.* needs at least"):
        jspn.containing(np.random.default_rng(0).integers(num_symbols, size=shape), num_symbols)
