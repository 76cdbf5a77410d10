"""A guide in the form that ``generate`` of ``transformers`` takes. It imports neither that library nor PyTorch.

A processor is told only the tokens, and not where their prompt ends. So a call continues a generation if each of its
texts is a known one with one more token, and otherwise its texts are new prompts.
"""

import warnings
from typing import Any

import numpy as np

from jspn.errors import DataError
from jspn.sequences.generation import Generation
from jspn.sequences.guide import HMMGuide
from jspn.settings import require_count, require_not_negative
from jspn.tables.matching import some

KEPT_GENERATIONS = 2  # an assistant with another tokenizer takes turns with the model, and has texts of its own


class GuidedLogitsProcessor:
    """Adds a guide's lookahead to the scores of the next token."""

    def __init__(self, guide: HMMGuide, strength: float, padding: tuple[int, ...], prompt_length: int | None) -> None:
        self.guide, self.strength, self.padding, self.prompt_length = guide, strength, padding, prompt_length
        self._generations: list[Generation] = []  # the one of the last call is first

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        tokens, count = np.array(input_ids.tolist(), np.int64), self.guide.num_symbols
        if scores.shape[-1] < count:
            raise DataError(f"the guide has {count:,} symbols, but the language model only {scores.shape[-1]:,}")
        generation = self._inferred(tokens) if self.prompt_length is None else self._told(tokens, self.prompt_length)
        others = [each for each in self._generations if each is not generation]
        self._generations = [generation, *others][:KEPT_GENERATIONS]

        change = self._change(generation, scores.shape[-1])
        result = scores + (scores.new_tensor(change) if hasattr(scores, "new_tensor") else change)
        _check_outlook(generation, np.array((result == -np.inf).all(-1).tolist()))
        return result

    def _inferred(self, tokens: np.ndarray) -> Generation:
        """The generation that these texts continue or start, brought up to them."""
        length = tokens.shape[1]
        continued = self._continued(tokens)
        generation = continued or Generation(self.guide, tokens, self.padding)
        if continued is None:
            if any(each.knows(tokens) for each in self._generations):
                generation.checked_from = length
            return generation

        if length <= generation.length and generation.knows(tokens):
            generation.checked_from = length
        elif length <= generation.length:
            _refuse_two_readings(generation, length)
        generation.go_back(length - 1)
        generation.extend(tokens)
        if generation.latest.has_ended.any() and not generation.latest.is_guided.any():
            generation.start_again(tokens)
        return generation

    def _told(self, tokens: np.ndarray, prompt_length: int) -> Generation:
        """The same, where the length of the prompts is known."""
        if tokens.shape[1] < prompt_length:
            raise DataError(f"prompt_length is {prompt_length:,}, but these texts have {tokens.shape[1]:,} tokens")
        generation = self._continued(tokens) or Generation(self.guide, tokens[:, :prompt_length], self.padding)
        generation.go_back(max(tokens.shape[1] - 1, prompt_length))
        while generation.length < tokens.shape[1]:
            generation.extend(tokens[:, : generation.length + 1])
        return generation

    def _continued(self, tokens: np.ndarray) -> Generation | None:
        """The generation that knows these texts but for their last tokens, unless a later one has them as prompts."""
        for generation in self._generations:
            if generation.knows(tokens[:, :-1]):
                return generation
            if generation.knows(tokens):
                break
        return None

    def _change(self, generation: Generation, width: int) -> np.ndarray:
        """What is added to the scores. It takes off what was added last, so that a beam's total is its
        log-probability and its latest guidance. A row that has ended or failed keeps its scores."""
        is_guided = generation.latest.is_guided
        guidance = generation.lookaheads - np.where(is_guided, generation.latest.before, 0)[:, None]
        if self.strength != 1:
            np.multiply(guidance, self.strength, out=guidance, where=guidance > -np.inf)
        change = np.full((len(guidance), width), -np.inf, np.float32)
        change[:, : self.guide.num_symbols] = guidance
        change[~is_guided] = 0
        return change


def logits_processor(
    guide: HMMGuide, strength: float = 1.0, *, pad_token_id: int | None = None, prompt_length: int | None = None
) -> GuidedLogitsProcessor:
    """Steers a language model by an `hmm_guide`: ``model.generate(..., logits_processor=[this])``.

    It works for greedy search, sampling, beams and assisted decoding, and may be used for one ``generate`` after
    another. Allow each ``guide.longest`` new tokens. It is called with (rows, length) of tokens and (rows, vocabulary)
    of scores, as tensors or arrays. If other processors have banned every token that it allows, it raises `DataError`.

    Args:
        guide: Its HMM has the language model's first tokens as its symbols. Further tokens may occur in prompts.
        strength: What its log-probabilities are multiplied by. With 0, it only masks the tokens after which no
            accepted string is left.
        pad_token_id: The token of left padding, which the HMM then does not read. It is needed only if that token is
            one of the HMM's symbols, and no end of the guide.
        prompt_length: The number of tokens before the string, with any padding. Tokens after the string are then free.
            By default, texts are prompts unless they are earlier texts with one more token, and a new string starts
            once every text has completed its own.

    >>> guide = jspn.hmm_guide(*jspn.hmm([[0, 1, 2, 1]], num_states=2), *jspn.containing([[2]], 3), length=1)
    >>> np.isfinite(jspn.logits_processor(guide)(np.array([[0, 1]]), np.zeros((1, 3)))).tolist()
    [[False, False, True]]
    """
    require_not_negative(strength=strength)
    if prompt_length is not None:
        require_count(0, prompt_length=prompt_length)
    padding = guide.ends if pad_token_id is None else (*guide.ends, int(pad_token_id))
    return GuidedLogitsProcessor(guide, strength, padding, prompt_length)


def _refuse_two_readings(generation: Generation, length: int) -> None:
    """Texts that go back to this length follow a rejected draft, unless they could as well be longer prompts.

    Assisted decoding reads a draft again to check it, and only then goes back to a text that it has not had.
    """
    was_checked = generation.checked_from is not None and generation.checked_from < length
    if not was_checked and generation.is_prompt(length - 1) and generation.may_be_over:
        raise DataError(
            "these texts are the last prompts with one more token, so this processor cannot tell new prompts from a "
            "rejected draft. For another generate, make a new one; for drafts, pass prompt_length to logits_processor"
        )


def _check_outlook(generation: Generation, is_stuck: np.ndarray) -> None:
    """Says so if a prompt has no row left that can still obey. ``is_stuck`` marks rows whose scores are all −∞."""
    texts = generation.latest
    is_stuck = is_stuck & texts.is_guided
    lost = texts.whole_prompts(is_stuck | texts.has_failed)
    if is_stuck[lost].any():
        row = lost[is_stuck[lost]][0]
        allowed = np.flatnonzero(generation.lookaheads[row] > -np.inf).tolist()
        raise DataError.at(
            row,
            None,
            f"no token is left after {generation.length:,} tokens. The guide allows {some(allowed)}, but their scores "
            "are −∞, as after a ban by another processor, such as bad_words_ids or no_repeat_ngram_size",
        )
    if len(lost):
        warnings.warn(
            f"row {lost[0]} has a token that the guide ruled out, so it will not obey unless it is a draft that is "
            "rejected. A processor that runs after the guide may have left no token: put the guide's last.",
            stacklevel=3,
        )
