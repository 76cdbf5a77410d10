"""The logits processor, under the calls that ``generate`` of transformers 5 makes in each of its modes."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jspn
from tests.oracles import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PHRASE, ENDS, WIDTH = (1, 0), (3, 4), 7  # the HMM lacks the tokens 5 and 6


@functools.cache
def guide_to(length, end=None):
    circuit, _ = jspn.hmm([[0, 1]], 3, variables=5)
    params = jspn.random_params(circuit, jax.random.key(0))
    return jspn.hmm_guide(circuit, params, *jspn.containing([PHRASE], 5), length=length, end=end)


def has_phrase(string):
    return PHRASE in itertools.pairwise(string)


def obeys(string):
    return 3 <= len(string) <= 6 and string[-1] in ENDS and set(string[:-1]) <= {0, 1, 2} and has_phrase(string)


def scores_after(processor, text, bigrams=None):
    return processor(np.array([text]), np.zeros((1, WIDTH)) if bigrams is None else bigrams[text[-1:]])[0]


def allowed(processor, text):
    return np.flatnonzero(scores_after(processor, text) > -np.inf).tolist()


def greedy(processor, prompt, bigrams, most=6):
    string = []
    while len(string) < most and not set(string) & set(ENDS):
        string.append(int(scores_after(processor, prompt + string, bigrams).argmax()))
    return string


def assisted(processor, prompt, bigrams, drafted):
    """Each round reads every prefix of a draft, and keeps its tokens up to the model's first other choice."""
    text = list(prompt)
    while not set(text[len(prompt) :]) & set(ENDS):
        draft = drafted(text)
        choices = [int(scores_after(processor, text + draft[:at], bigrams).argmax()) for at in range(len(draft) + 1)]
        for choice, guess in zip(choices, [*draft, None], strict=True):
            text.append(choice)
            if choice != guess or choice in ENDS:
                break
    return text[len(prompt) :]


@pytest.mark.parametrize("seed", range(6))
def test_assisted_decoding_gives_the_greedy_text(seed):
    rng, guide = np.random.default_rng(seed), guide_to((2, 5), ENDS)
    bigrams, of_assistant = rng.normal(0, 3, (2, WIDTH, WIDTH))
    expected = greedy(jspn.logits_processor(guide), [2, 6], bigrams)
    assert obeys(expected)

    def by_assistant(text):
        draft = []
        while len(draft) < 4 and not set(draft) & set(ENDS):
            draft.append(int(scores_after(processor, text + draft, of_assistant).argmax()))
        return draft

    def by_lookup(text):
        """It tries the tokens one by one, even past an end."""
        draft = []
        for token in rng.integers(5, size=4).tolist():
            if token not in allowed(processor, text + draft):
                break
            draft.append(token)
        return list(itertools.takewhile(lambda token: token not in ENDS, draft))

    def in_other_tokens(text):
        scores_after(processor, [5, *text, *text])
        return []

    for drafted, prompt_length in itertools.product([by_assistant, by_lookup], [None, 2]):
        processor = jspn.logits_processor(guide, prompt_length=prompt_length)
        assert assisted(processor, [2, 6], bigrams, drafted) == expected
    processor = jspn.logits_processor(guide)
    assert assisted(processor, [2, 6], bigrams, in_other_tokens) == expected


def test_a_processor_serves_one_generation_after_another():
    bigrams, guide = np.random.default_rng(0).normal(0, 3, (WIDTH, WIDTH)), guide_to((2, 5), ENDS)
    processor, output = jspn.logits_processor(guide), [2, *greedy(jspn.logits_processor(guide), [2], bigrams)]
    for prompt in [2], [2], output, [2], [*output, 5, 1], [1], [1, 1, 1, 1, 1, 1, 1, 1, 1]:
        string = greedy(processor, prompt, bigrams)
        assert obeys(string) and string == greedy(jspn.logits_processor(guide), prompt, bigrams)


def test_a_guide_without_an_end_serves_its_own_output():
    bigrams, text = np.random.default_rng(0).normal(0, 3, (WIDTH, WIDTH)), [2]
    processor = jspn.logits_processor(guide_to(3))
    for _ in range(9):
        text.append(int(scores_after(processor, text, bigrams).argmax()))
    assert all(has_phrase(text[start : start + 3]) for start in (1, 4, 7))


def test_a_row_that_was_cut_short_does_not_keep_a_batch_from_starting_again():
    processor, texts = jspn.logits_processor(guide_to(2)), np.array([[2, 1, 0], [0, 6, 6]])
    processor(texts[:, :1], np.zeros((2, WIDTH)))
    with pytest.warns(UserWarning, match="row 1 has a token that the guide ruled out"):
        processor(texts[:, :2], np.zeros((2, WIDTH)))
    assert np.argwhere(np.isfinite(processor(texts, np.zeros((2, WIDTH))))).tolist() == [[0, 1], [1, 1]]


def test_tokens_after_the_string_are_free_if_the_prompt_is_known():
    told = jspn.logits_processor(guide_to(3), prompt_length=1)
    assert [allowed(told, text) for text in ([2, 2, 1], [2, 1, 0, 0], [2, 0])] == [[0], list(range(WIDTH)), [1]]


@pytest.mark.parametrize("draft", [[1], [1, 0], [1, 0, 0], [1, 0, 0, 1, 0]])
def test_a_draft_may_run_past_the_string(draft):
    """Prompt lookup tries its tokens, and the model then reads them again."""
    processor = jspn.logits_processor(guide_to(3))
    for at in [*range(len(draft)), *range(len(draft) + 1)]:
        allowed(processor, [2, *draft[:at]])
    assert allowed(processor, [2, 0]) == [1]


@pytest.mark.parametrize(("length", "end"), [(3, None), ((2, 5), ENDS)])
def test_the_last_prompt_with_one_more_token_is_refused_if_its_string_may_have_ended(length, end):
    def after(*texts):
        processor = jspn.logits_processor(guide_to(length, end))
        return [allowed(processor, text) for text in texts][-1]

    with pytest.raises(jspn.DataError, match="cannot tell.*make a new one"):
        after([2], [2, 1], [2, 1, 0], [2, 0])
    assert after([2], [2, 1], [2, 0]) == after([2], [2, 0])
    assert after([2], [2, 1], [2, 1, 0], [2, 1, 1]) == after([2], [2, 1], [2, 1, 1])


@pytest.mark.parametrize(("pad", "options"), [(6, {}), (-100, {}), (4, {}), (0, {"pad_token_id": 0})])
def test_left_padding_and_foreign_tokens_change_nothing(pad, options):
    guide = guide_to((2, 5), ENDS)
    prompts = np.array([[pad, pad, pad, 2], [pad, 1, 5, 2], [2, 0, 1, 5]])
    scores = jspn.logits_processor(guide, **options)(prompts, np.zeros((3, WIDTH)))
    assert_close(scores[:, :5], [guide.lookahead(guide.init(prompt)) for prompt in ([2], [1, 2], [2, 0, 1])])
    assert (scores[:, 5:] == -np.inf).all() and not np.allclose(scores[0, :3], scores[1, :3], atol=1e-5)
    assert_close(guide.lookahead(jax.jit(guide.init)(prompts[2])), scores[2, :5])


def test_a_batch_goes_on_while_its_ended_rows_are_padded():
    rng, processor = np.random.default_rng(0), jspn.logits_processor(guide_to((2, 5), ENDS))
    texts = np.full((40, 1), 2)
    while not (has_ended := np.isin(texts, ENDS).any(1)).all():
        tokens = (processor(texts, np.zeros((40, WIDTH))) + rng.gumbel(size=(40, WIDTH))).argmax(1)
        texts = np.column_stack([texts, np.where(has_ended, 6, tokens)])
    strings = [[token for token in text[1:] if token != 6] for text in texts.tolist()]
    assert all(map(obeys, strings)) and {string[-1] for string in strings} == set(ENDS)


def test_a_prompt_that_traps_the_hmm_is_passed_over():
    """After the symbol 2 the HMM emits nothing else."""
    circuit, params = jspn.hmm([[0, 1, 2]], 2)
    params = jspn.set_params(circuit, params, "transition", weights=[[0.9, 0.1], [0, 1]])
    params = jspn.set_params(circuit, params, "emission", probs=[[0.5, 0.5, 0], [0, 0, 1]])
    guide = jspn.hmm_guide(circuit, params, *jspn.containing([PHRASE], 3), length=2, end=2)
    assert allowed(jspn.logits_processor(guide), [0, 2]) == [1]


def test_it_is_said_when_no_token_is_left():
    scores = np.zeros((2, WIDTH))
    scores[1, 1] = -np.inf
    with pytest.raises(jspn.DataError, match="row 1: no token is left.*allows 1, but"):
        jspn.logits_processor(guide_to(2))(np.array([[0], [2]]), scores)

    beams = jspn.logits_processor(guide_to(3))
    beams(np.array([[2], [2]]), np.zeros((2, WIDTH)))
    assert np.isfinite(beams(np.array([[2, 1], [2, 0]]), scores)).any(1).tolist() == [True, False]

    overruled = jspn.logits_processor(guide_to(2))
    allowed(overruled, [2])
    with pytest.warns(UserWarning, match="a token that the guide ruled out"):
        assert allowed(overruled, [2, 0]) == list(range(WIDTH))
