"""Looks ahead with an HMM to where an automaton accepts, as Ctrl-G does (Zhang and others, 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jspn.arrays import AnyArray, array_module
from jspn.compiling import compiled
from jspn.derivatives import safe_log
from jspn.door.tracing import as_array, is_refuted
from jspn.errors import NO_COMPLEX, DataError, StructureError
from jspn.graph.size import require_array
from jspn.model.builder import log
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.sequences.belief import Belief
from jspn.sequences.chain import Chain
from jspn.sequences.log_matrix import LogMatrix
from jspn.sequences.lookahead import SymbolClasses, log_acceptance, log_future
from jspn.sequences.symbol_classes import REJECT, Automaton
from jspn.sequences.transitions import Transitions, transitions_of
from jspn.settings import require_count

NO_SYMBOL = -1  # in a prompt


class HMMGuideState(NamedTuple):
    belief: Belief  # about the hidden state of the next symbol
    automaton: Array  # its state; −1 once it has rejected
    count: Array  # type: ignore[assignment]  # of the symbols so far


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HMMGuide:
    """The guide of one HMM to one automaton: a pytree with pure methods."""

    log_start: Array
    transitions: Transitions
    emission: LogMatrix  # (hidden states, symbols)
    log_weights: Array  # (symbols,)
    after: Array  # (automaton's states + 1, classes): the last state stands for rejection
    classes: SymbolClasses
    future: Array  # from `log_future`
    first: int = field(metadata={"static": True})  # the automaton's state
    ends: tuple[int, ...] = field(metadata={"static": True})

    @property
    def num_symbols(self) -> int:
        return len(self.log_weights)

    @property
    def longest(self) -> int:
        """The most symbols that a string has, with any end."""
        return len(self.future) - 2

    def init(self, prompt: ArrayLike = ()) -> HMMGuideState:
        """The first state. The HMM sees the symbols of a ``prompt``, but they are not part of the string.

        Whole numbers that are none of its symbols, such as a chat's markers or padding, are passed over.
        """
        tokens = self._whole_numbers(prompt).ravel()
        xp = array_module(tokens)
        symbols = xp.where((tokens >= 0) & (tokens < self.num_symbols), tokens, NO_SYMBOL).astype(np.int32)
        padding = 2 ** len(symbols).bit_length() - len(symbols)  # so that prompts of most lengths share compiled code
        return _init(self, xp.pad(symbols, (0, padding), constant_values=NO_SYMBOL))

    def update(self, state: HMMGuideState, symbol: ArrayLike) -> HMMGuideState:
        """The state after one more symbol. A number that is no symbol is an error, or rejects if it is traced."""
        own = self._whole_numbers(symbol)
        if is_refuted(((own >= 0) & (own < self.num_symbols)).all()):
            raise self._not_symbols(symbol)
        return _update(self, state, own.astype(np.int32))

    def lookahead(self, state: HMMGuideState) -> Array:
        """(symbols,): the log-probability that the whole string will be accepted, if each comes next."""
        return _lookahead(self, state)

    def _whole_numbers(self, symbols: ArrayLike) -> AnyArray:
        own = as_array(symbols)
        if not isinstance(own, np.ndarray):
            return own
        if own.dtype.kind not in "iuf" or not (own % 1 == 0).all():
            raise self._not_symbols(symbols)
        return own.astype(np.int64)

    def _not_symbols(self, given: ArrayLike) -> DataError:
        return DataError(f"the symbols are the whole numbers from 0 to {self.num_symbols - 1}, but this is {given!r}")


def hmm_guide(
    circuit: Circuit,
    params: Params,
    transitions: ArrayLike,
    accepting: Sequence[int],
    *,
    length: int | tuple[int, int] | range,
    start: int = 0,
    end: int | Sequence[int] | None = None,
    weights: ArrayLike | None = None,
) -> HMMGuide:
    """Says of each next symbol how likely an HMM finds it that the string will then obey an automaton.

    ``init()`` gives the first state, ``update(state, symbol)`` the next, and ``lookahead(state)`` that log-probability
    for every symbol. Add it to the logits of any model of sequences to steer that. No product of circuits is built.
    All three work under `jit`, `vmap` and `scan`.

    Args:
        circuit: From `hmm`, of symbols, and of any length.
        params: Its parameters.
        transitions: As in `automaton`; `containing` makes some.
        accepting: As in `automaton`.
        length: Of the string; or a ``range``, or the least and the most. It then has to be accepted at any of those.
        start: The automaton's first state.
        end: A symbol that must follow the string, and may not occur in it, such as a language model's end of text.
            Of several, any one follows it.
        weights: (symbols,), from 0. An accepted string then counts as the product of those of its remaining symbols.

    >>> model = jspn.hmm([[0, 1, 2, 1]], num_states=2)
    >>> guide = jspn.hmm_guide(*model, *jspn.containing([[2, 0]], 3), length=3)
    >>> np.isfinite(guide.lookahead(guide.update(guide.init(), 1))).tolist()
    [False, False, True]
    """
    chain, automaton = Chain.of(circuit, params, "hmm_guide"), Automaton.of(transitions, accepting, start)
    if chain.leaves.shape[1:] != (1, 1) or not circuit.variables[0].is_table:
        raise StructureError("hmm_guide needs an hmm that emits one symbol at each step, from one table for each state")
    num_symbols = len(automaton.class_of)
    if circuit.variables[0].size != num_symbols:
        raise StructureError(
            f"the hmm has {circuit.variables[0].size:,} symbols, but the transitions have {num_symbols:,}"
        )
    least, most = _lengths(length)
    ends = _checked_ends(end, num_symbols)
    if ends:
        automaton, least, most = automaton.ended_by(ends), least + 1, most + 1
    require_array("the chances of acceptance", (most + 2, len(automaton.after) + 1, len(chain.leaves)), 8)

    emission = LogMatrix.of(chain.log_distributions(chain.leaves[:, 0, 0], "emission"))
    steps = transitions_of(chain.log_probs("transition"))
    log_weights = _log_weights(weights, num_symbols, emission.plain.dtype)
    classes = SymbolClasses.of(automaton.class_of, emission)
    after = jnp.asarray(np.pad(automaton.after, ((0, 1), (0, 0)), constant_values=REJECT))
    is_accepting = np.append(automaton.is_accepting, False)
    future = log_future(steps.matrix, emission, log_weights, classes, after, is_accepting, least=least, most=most)
    return HMMGuide(chain.log_probs("start"), steps, emission, log_weights, after, classes, future, int(start), ends)


def _lengths(length: int | tuple[int, int] | range) -> tuple[int, int]:
    if isinstance(length, range) and (length.step != 1 or not length):
        raise ValueError(f"a range of lengths must have at least one, and skip none; it is {length!r}")
    least, most = (length[0], length[-1]) if isinstance(length, range | tuple | list) else (length, length)
    require_count(1, length=most)
    require_count(0, length=least)
    if least > most or (isinstance(length, tuple | list) and len(length) != 2):
        raise ValueError(f"length must be a number, a range, or the least and the most; it is {length!r}")
    return int(least), int(most)


def _checked_ends(end: int | Sequence[int] | None, num_symbols: int) -> tuple[int, ...]:
    if end is None:
        return ()
    ends = np.ravel(sorted(end) if isinstance(end, set | frozenset) else end)
    if ends.dtype.kind not in "iu" or not ends.size or not ((ends >= 0) & (ends < num_symbols)).all():
        raise StructureError(f"end is {end!r}, but the symbols are 0 to {num_symbols - 1}")
    return tuple(np.unique(ends).tolist())


def _log_weights(weights: ArrayLike | None, num_symbols: int, dtype: np.dtype) -> Array:
    if weights is None:
        return jax.device_put(np.zeros(num_symbols, dtype))
    own = as_array(weights)
    if np.iscomplexobj(own):
        raise ValueError(f"the weights of the symbols are complex, but {NO_COMPLEX}")
    own = own.astype(float if isinstance(own, np.ndarray) else dtype)
    if own.shape != (num_symbols,) or is_refuted(((own >= 0) & (own < np.inf)).all()):
        raise ValueError(f"weights must be {num_symbols:,} finite numbers from 0, one for each symbol")
    return jax.device_put(log(own).astype(dtype)) if isinstance(own, np.ndarray) else safe_log(own)


def _belief_after(guide: HMMGuide, belief: Belief, symbol: AnyArray) -> Belief:
    """The belief about the step after this symbol. A symbol that the HMM rules out tells it nothing."""
    return guide.transitions.step(belief, guide.emission.log_columns(symbol)).belief


@compiled()
def _init(guide: HMMGuide, prompt: AnyArray) -> HMMGuideState:
    def read(belief: Belief, symbol: Array) -> tuple[Belief, None]:
        return lax.cond(symbol == NO_SYMBOL, lambda: belief, lambda: _belief_after(guide, belief, symbol)), None

    belief, _ = lax.scan(read, Belief.of(guide.log_start), jnp.asarray(prompt))
    return HMMGuideState(belief, jnp.int32(guide.first), jnp.int32(0))


@compiled()
def _update(guide: HMMGuide, state: HMMGuideState, symbol: AnyArray) -> HMMGuideState:
    following = guide.after[state.automaton, guide.classes.of_symbol[symbol]]
    following = jnp.where((symbol >= 0) & (symbol < guide.num_symbols), following, REJECT).astype(jnp.int32)
    return HMMGuideState(_belief_after(guide, state.belief, symbol), following, state.count + 1)


@compiled()
def _lookahead(guide: HMMGuide, state: HMMGuideState) -> Array:
    count = jnp.minimum(state.count + 1, guide.longest + 1)
    future = guide.future[count, guide.after[state.automaton]]
    return log_acceptance(guide.emission, guide.classes, state.belief.log_probs, future) + guide.log_weights
