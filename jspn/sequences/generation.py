"""What a guide has seen of one generation of texts, with a record for each length, so that it can go back."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.compiling import compiled
from jspn.errors import StructureError
from jspn.sequences.guide import NO_SYMBOL, HMMGuide, HMMGuideState


class Texts(NamedTuple):
    """The rows of one call. Beams change places from call to call, so a row is known by its tokens."""

    row_of: dict[bytes, int]
    prompt: np.ndarray  # (rows,): a number that the rows of one prompt share
    states: HMMGuideState
    before: np.ndarray  # (rows,): the lookahead of each row's last token; −∞ once a token was ruled out
    has_ended: np.ndarray  # (rows,): whether its string is complete

    @property
    def has_failed(self) -> np.ndarray:
        return np.asarray(self.before == -np.inf)

    @property
    def is_guided(self) -> np.ndarray:
        return np.asarray(~self.has_ended & ~self.has_failed)

    def whole_prompts(self, is_marked: np.ndarray) -> np.ndarray:
        """The rows of those prompts whose rows are all marked. One beam may fail, but not all."""
        return np.flatnonzero(~np.isin(self.prompt, self.prompt[~is_marked]))


class Generation:
    """The texts that have grown from one batch of prompts. Tokens are (rows, length) of int64."""

    def __init__(self, guide: HMMGuide, prompts: np.ndarray, padding: tuple[int, ...]) -> None:
        self.guide, self.padding, self.prompt_length = guide, padding, prompts.shape[1]
        self.checked_from: int | None = None  # the length at which it last began to read known texts again
        self._history: list[Texts] = []
        self._start(prompts)

    @property
    def latest(self) -> Texts:
        return self._history[-1]

    @property
    def length(self) -> int:
        """The length of the latest texts, with their prompts."""
        return self.prompt_length + len(self._history) - 1

    def knows(self, tokens: np.ndarray) -> bool:
        """Whether all these texts are among the latest, or among those that led to them."""
        if not self.prompt_length <= tokens.shape[1] <= self.length:
            return False
        known = self._history[tokens.shape[1] - self.prompt_length].row_of
        return all(row.tobytes() in known for row in tokens)

    def is_prompt(self, length: int) -> bool:
        """Whether a string starts after the texts of this length."""
        return not np.asarray(self._history[length - self.prompt_length].states.count).any()

    @property
    def may_be_over(self) -> bool:
        """Whether one more token can end the latest strings. A processor is never shown the last token."""
        is_last_place = np.asarray(self.latest.states.count) + 1 == self.guide.longest
        can_end = is_last_place | (self.lookaheads[:, list(self.guide.ends)] > -np.inf).any(1)
        return bool((self.latest.has_ended | (can_end & self.latest.is_guided)).any())

    def go_back(self, length: int) -> None:
        """Forgets the texts that are longer than this."""
        if length < self.length:
            del self._history[length - self.prompt_length + 1 :]
            self.lookaheads = np.asarray(_lookaheads(self.guide, self.latest.states))

    def extend(self, tokens: np.ndarray) -> None:
        """Records texts that each have one token more than one of the latest."""
        last = self.latest
        parents = np.array([last.row_of[row[:-1].tobytes()] for row in tokens])
        is_symbol = (tokens[:, -1] >= 0) & (tokens[:, -1] < self.guide.num_symbols)
        symbols = np.where(is_symbol, tokens[:, -1], NO_SYMBOL)
        of_token = np.where(is_symbol, self.lookaheads[parents, symbols], -np.inf)
        before = np.where(last.is_guided[parents], of_token, last.before[parents])
        states = _updated(self.guide, jax.tree.map(lambda each: np.asarray(each)[parents], last.states), symbols)
        self.lookaheads = np.asarray(_lookaheads(self.guide, states))
        # The guide allows only tokens that lead to an accepted string. So if none can follow, the string is complete.
        is_complete = (before > -np.inf) & (self.lookaheads.max(1) == -np.inf)
        has_ended = last.has_ended[parents] | is_complete
        self._history.append(Texts(_rows_by_text(tokens), last.prompt[parents], states, before, has_ended))

    def start_again(self, tokens: np.ndarray) -> None:
        """Takes the latest texts, which these are, for the prompts of new strings. It can still go back past them."""
        self._history.pop()
        self._start(tokens)

    def _start(self, prompts: np.ndarray) -> None:
        row_of = _rows_by_text(prompts)
        prompt = np.array([row_of[row.tobytes()] for row in prompts])
        is_padding = np.isin(prompts, self.padding) | (prompts < 0) | (prompts >= self.guide.num_symbols)
        symbols = np.where(np.logical_and.accumulate(is_padding, axis=1), NO_SYMBOL, prompts)
        states, self.lookaheads = self._after_prompts(symbols, prompt)
        if (is_hopeless := self.lookaheads.max(1) == -np.inf).any():
            # A prompt can lead the HMM into states that it never leaves, as an end of text does. It is only context.
            states, self.lookaheads = self._after_prompts(np.where(is_hopeless[:, None], NO_SYMBOL, symbols), prompt)
        if (self.lookaheads.max(1) == -np.inf).any():
            raise StructureError("no string of these lengths obeys the guide's automaton, as far as its hmm can tell")
        count = len(prompts)
        self._history.append(Texts(row_of, prompt, states, np.zeros(count, np.float32), np.zeros(count, bool)))

    def _after_prompts(self, symbols: np.ndarray, prompt: np.ndarray) -> tuple[HMMGuideState, np.ndarray]:
        """The first state of each row and its lookahead. ``prompt`` gives for each row one that is equal to it."""
        state_of = {row: self.guide.init(symbols[row]) for row in set(prompt.tolist())}
        states = jax.tree.map(lambda *each: np.stack(each), *(state_of[row] for row in prompt.tolist()))
        return states, np.asarray(_lookaheads(self.guide, states))


def _rows_by_text(tokens: np.ndarray) -> dict[bytes, int]:
    return {row.tobytes(): index for index, row in enumerate(tokens)}


@compiled()
def _updated(guide: HMMGuide, states: HMMGuideState, symbols: np.ndarray) -> HMMGuideState:
    return jax.vmap(guide.update)(states, symbols)


@compiled()
def _lookaheads(guide: HMMGuide, states: HMMGuideState) -> Array:
    return jax.vmap(guide.lookahead)(states)
