"""A guide in the form that ``generate`` of ``transformers`` takes. It imports neither that library nor PyTorch."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.errors import DataError, StructureError
from jspn.sequences.guide import Guide, GuideState
from jspn.settings import require_not_negative
from jspn.tracing import compiled


class _Call(NamedTuple):
    """What the last call knew of its rows."""

    rows: dict[tuple[int, ...], int]  # the position of each text
    states: GuideState
    guidance: np.ndarray  # (rows, symbols)
    has_ended: np.ndarray


class LogitsProcessor:
    """Beams change places from call to call, so a row is known by its text."""

    def __init__(self, guide: Guide, strength: float) -> None:
        self.guide, self.strength = guide, strength
        self._last: _Call | None = None

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        texts, count = [tuple(row) for row in input_ids.tolist()], self.guide.num_symbols
        if scores.shape[-1] < count:
            raise DataError(f"the guide has {count:,} symbols, but the language model only {scores.shape[-1]:,}")
        if self._last is None or not all(text[:-1] in self._last.rows for text in texts):
            states = jax.tree.map(lambda *each: np.stack(each), *map(self.guide.init, texts))
            has_ended, before = np.zeros(len(texts), bool), np.zeros(len(texts), np.float32)
        else:
            parents, symbols = [self._last.rows[text[:-1]] for text in texts], np.array([text[-1] for text in texts])
            states = _updated(
                self.guide, jax.tree.map(lambda each: np.asarray(each)[parents], self._last.states), symbols
            )
            before = self._last.guidance[parents, np.minimum(symbols, count - 1)]
            is_whole = (symbols == self.guide.end) | (np.asarray(states.count) == self.guide.longest)
            has_ended = self._last.has_ended[parents] | (is_whole & (before > -np.inf))
        guidance = np.array(_lookaheads(self.guide, states))
        if not np.asarray(states.count).any() and (guidance.max(1) == -np.inf).any():
            raise StructureError("no string of these lengths obeys the guide's automaton, as far as its hmm can tell")
        if self.strength != 1:
            np.multiply(guidance, self.strength, out=guidance, where=guidance > -np.inf)
        self._last = _Call({text: row for row, text in enumerate(texts)}, states, guidance, has_ended)

        # Less what was added last, so that a beam's total is its log-probability and its latest guidance.
        change = np.full(tuple(scores.shape), -np.inf, np.float32)
        change[:, :count] = guidance - np.where(before > -np.inf, before, 0)[:, None]
        change[has_ended] = 0
        return scores + (scores.new_tensor(change) if hasattr(scores, "new_tensor") else change)


def logits_processor(guide: Guide, strength: float = 1.0) -> LogitsProcessor:
    """Steers a language model by an `hmm_guide`: ``model.generate(..., logits_processor=[this])``, sampled or by beams.

    It is called with (rows, length) of tokens and (rows, vocabulary) of scores, as tensors or arrays. The tokens of the
    first call are the prompts. Make one for each ``generate``, and allow that enough tokens for the guide's length.

    Args:
        guide: Whose HMM has the language model's tokens as its symbols.
        strength: What its log-probabilities are multiplied by. With 0, it only masks the tokens after which no
            accepted string is left.

    >>> guide = jspn.hmm_guide(*jspn.hmm([[0, 1, 2, 1]], num_states=2), *jspn.containing([[2]], 3), length=1)
    >>> np.isfinite(jspn.logits_processor(guide)(np.array([[0, 1]]), np.zeros((1, 3)))).tolist()
    [[False, False, True]]
    """
    require_not_negative(strength=strength)
    return LogitsProcessor(guide, strength)


@compiled()
def _updated(guide: Guide, states: GuideState, symbols: np.ndarray) -> GuideState:
    return jax.vmap(guide.update)(states, symbols)


@compiled()
def _lookaheads(guide: Guide, states: GuideState) -> Array:
    return jax.vmap(guide.lookahead)(states)
