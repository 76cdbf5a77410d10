"""Looks ahead with an HMM to where an automaton accepts, as Ctrl-G does (Zhang and others, 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jspn.derivatives import finite, safe_log
from jspn.errors import DataError, StructureError
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.sequences.chain import Chain
from jspn.sequences.symbol_classes import Automaton
from jspn.settings import require_count
from jspn.tracing import AnyArray, array_module, compiled, has_tracers

LARGE_CLASS = 1 / 16  # of the symbols; it gets a row of its own in the product with the emissions
NUMBERS_AT_A_TIME = 2**22


class GuideState(NamedTuple):
    predicted: Array  # (hidden states,): of the next symbol
    automaton: Array  # its state; −1 once it has rejected
    count: Array  # type: ignore[assignment]  # of the symbols so far


class Future(NamedTuple):
    """After each number of symbols, the chance of acceptance from each pair of states, of the automaton and of the
    latest symbol. One further number and one further state of the automaton have none."""

    log_scale: Array  # (numbers, automaton's states)
    scaled: Array  # (numbers, automaton's states, hidden states)


class Classes(NamedTuple):
    large: AnyArray  # those with many symbols
    row: AnyArray  # (symbols,): the position of each one's class among those, or 0
    others: AnyArray  # the symbols of no such class
    of_others: AnyArray  # (others, hidden states): their emissions
    of_symbol: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Guide:
    """A pytree with pure methods."""

    start: Array
    transition: Array
    emission: Array  # (hidden states, symbols)
    log_weights: Array | None
    after: Array  # (automaton's states + 1, classes)
    classes: Classes
    future: Future
    first: int = field(metadata={"static": True})  # the automaton's state
    end: int | None = field(metadata={"static": True})

    @property
    def num_symbols(self) -> int:
        return self.emission.shape[1]

    @property
    def longest(self) -> int:
        """The most symbols that a string has, with any end."""
        return len(self.future.log_scale) - 2

    def init(self, prompt: ArrayLike = ()) -> GuideState:
        """The HMM sees the symbols of a ``prompt``, but they are not part of the string."""
        predicted = _after_prompt(self, self._checked(prompt)) if np.size(prompt) else self.start
        return GuideState(predicted, jnp.int32(self.first), jnp.int32(0))

    def update(self, state: GuideState, symbol: ArrayLike) -> GuideState:
        """Where it is traced, a symbol that there is not rejects."""
        return _update(self, state, self._checked(symbol))

    def lookahead(self, state: GuideState) -> Array:
        """(symbols,): the log-probability that the whole string will be accepted, if each comes next."""
        return _lookahead(self, state)

    def _checked(self, symbols: ArrayLike) -> AnyArray:
        if has_tracers(symbols):
            return jnp.asarray(symbols).astype(jnp.int32)
        own = np.asarray(symbols)
        if own.dtype.kind not in "iuf" or not ((own >= 0) & (own < self.num_symbols) & (own % 1 == 0)).all():
            raise DataError(
                f"the symbols are the whole numbers from 0 to {self.num_symbols - 1}, but this is {symbols!r}"
            )
        return own.astype(np.int32)


def hmm_guide(
    circuit: Circuit,
    params: Params,
    transitions: ArrayLike,
    accepting: Sequence[int],
    *,
    length: int | tuple[int, int] | range,
    start: int = 0,
    end: int | None = None,
    weights: ArrayLike | None = None,
) -> Guide:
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
        weights: (symbols,), from 0. An accepted string then counts as the product of those of its remaining symbols.

    >>> model = jspn.hmm([[0, 1, 2, 1]], num_states=2)
    >>> guide = jspn.hmm_guide(*model, *jspn.containing([[2, 0]], 3), length=3)
    >>> np.isfinite(guide.lookahead(guide.update(guide.init(), 1))).tolist()
    [False, False, True]
    """
    chain, automaton = Chain.of(circuit, params, "hmm_guide"), Automaton.of(transitions, accepting, start)
    if chain.leaves.shape[1:] != (1, 1) or not circuit.variables[0].is_table:
        raise StructureError("hmm_guide needs an hmm that emits one symbol at each step, from one table for each state")
    emission, num_symbols = (
        jax.device_put(chain.distributions(chain.leaves[:, 0, 0], "emission")),
        len(automaton.class_of),
    )
    if emission.shape[1] != num_symbols:
        raise StructureError(f"the hmm has {emission.shape[1]:,} symbols, but the transitions have {num_symbols:,}")
    least, most = _lengths(length)
    if end is not None:
        if not isinstance(end, int | np.integer) or not 0 <= end < num_symbols:
            raise StructureError(f"end is {end!r}, but the symbols are 0 to {num_symbols - 1}")
        automaton, least, most = automaton.ended_by(end), least + 1, most + 1
    require_array("the chances of acceptance", (most + 2, len(automaton.after) + 1, len(emission)), 8)

    own_weights = None if weights is None else _checked_weights(weights, num_symbols, emission.dtype)
    classes, after = _classes(automaton, emission), np.pad(automaton.after, ((0, 1), (0, 0)), constant_values=-1)
    transition, is_accepting = chain.probabilities("transition"), np.append(automaton.is_accepting, False)
    future = _future(transition, emission, own_weights, classes, after, is_accepting, least=least, most=most)
    log_weights = None if own_weights is None else safe_log(own_weights)
    arrays = chain.probabilities("start"), transition, emission, log_weights, jnp.asarray(after), classes, future
    return Guide(*arrays, first=int(start), end=None if end is None else int(end))


def _lengths(length: int | tuple[int, int] | range) -> tuple[int, int]:
    if isinstance(length, range) and (length.step != 1 or not length):
        raise ValueError(f"a range of lengths must have at least one, and skip none; it is {length!r}")
    least, most = (length[0], length[-1]) if isinstance(length, range | tuple | list) else (length, length)
    require_count(1, length=most)
    require_count(0, length=least)
    if least > most or (isinstance(length, tuple | list) and len(length) != 2):
        raise ValueError(f"length must be a number, a range, or the least and the most; it is {length!r}")
    return int(least), int(most)


def _checked_weights(weights: ArrayLike, num_symbols: int, dtype: np.dtype) -> Array:
    own = array_module(weights).asarray(weights, dtype)
    if own.shape != (num_symbols,) or not (has_tracers(own) or ((own >= 0) & (own < np.inf)).all()):
        raise ValueError(f"weights must be {num_symbols:,} finite numbers from 0, one for each symbol")
    return jnp.asarray(own)


def _classes(automaton: Automaton, emission: Array) -> Classes:
    sizes = np.bincount(automaton.class_of)
    is_large = (sizes >= LARGE_CLASS * sizes.sum()) | (np.arange(len(sizes)) == sizes.argmax())
    row, others = (np.cumsum(is_large) - 1) * is_large, np.flatnonzero(~is_large[automaton.class_of])
    of_others = array_module(emission).asarray(emission)[:, others].T
    return jax.device_put(
        Classes(np.flatnonzero(is_large), row[automaton.class_of], others, of_others, automaton.class_of)
    )


@compiled("least", "most")
def _future(
    transition: Array,
    emission: Array,
    weights: Array | None,
    classes: Classes,
    after: AnyArray,
    is_accepting: AnyArray,
    *,
    least: int,
    most: int,
) -> Future:
    """The backward recursion, on the mass that each hidden state gives each class."""
    weights = jnp.ones_like(emission[0]) if weights is None else weights
    of_large = jnp.where(classes.of_symbol[:, None] == classes.large[None], weights[:, None], 0)
    mass = jnp.zeros((after.shape[1], len(emission)), emission.dtype)
    mass = mass.at[classes.large].set(jnp.matmul(emission, of_large, precision="highest").T)
    mass = mass.at[classes.of_symbol[classes.others]].add(classes.of_others * weights[classes.others, None])

    def earlier(later: Future, count: Array) -> tuple[Future, Future]:
        def of_state(following: Array) -> tuple[Array, Array]:
            log_scale = later.log_scale[following] + safe_log(mass.max(1))
            top = finite(lax.stop_gradient(log_scale).max())
            shares = jnp.exp(later.log_scale[following] - top)
            return top, (jnp.where(log_scale > -jnp.inf, shares, 0)[:, None] * mass * later.scaled[following]).sum(0)

        top, of_next = lax.map(of_state, jnp.asarray(after), batch_size=max(NUMBERS_AT_A_TIME // mass.size, 1))
        chance = lax.dot_general(of_next, transition, (((1,), (1,)), ((), ())), precision="highest")
        largest, is_done = lax.stop_gradient(chance).max(1), is_accepting & (count >= least)
        scaled = chance / jnp.where(largest > 0, largest, 1)[:, None]
        now = Future(jnp.where(is_done, 0, top + safe_log(largest)), jnp.where(is_done[:, None], 1, scaled))
        now = jax.tree.map(lambda own, none: jnp.where(count > most, none, own), now, never)
        return now, now

    never = Future(jnp.full(len(after), -jnp.inf, mass.dtype), jnp.zeros((len(after), len(emission)), mass.dtype))
    return lax.scan(earlier, never, jnp.arange(most + 2), reverse=True)[1]


def _predicted_after(guide: Guide, predicted: Array, symbol: Array) -> Array:
    """A symbol that the HMM rules out tells it nothing."""
    joint = predicted * guide.emission[:, symbol]
    joint = jnp.where(joint.sum() == 0, predicted, joint)
    return jnp.matmul(joint / joint.sum(), guide.transition, precision="highest")


@compiled()
def _after_prompt(guide: Guide, prompt: AnyArray) -> Array:
    return lax.scan(lambda own, symbol: (_predicted_after(guide, own, symbol), None), guide.start, jnp.ravel(prompt))[0]


@compiled()
def _update(guide: Guide, state: GuideState, symbol: AnyArray) -> GuideState:
    following = guide.after[state.automaton, guide.classes.of_symbol[symbol]]
    following = jnp.where((symbol >= 0) & (symbol < guide.num_symbols), following, -1).astype(jnp.int32)
    return GuideState(_predicted_after(guide, state.predicted, jnp.asarray(symbol)), following, state.count + 1)


@compiled()
def _lookahead(guide: Guide, state: GuideState) -> Array:
    """One product with the emissions gives the probability of each symbol, alone and with acceptance."""
    classes, following = guide.classes, guide.after[state.automaton]
    count = jnp.minimum(state.count + 1, guide.longest + 1)
    log_scale, scaled = (each[count, following] for each in guide.future)  # for each class
    rows = jnp.vstack([state.predicted, state.predicted[None] * scaled[classes.large]])
    products = jnp.matmul(rows, guide.emission, precision="highest")
    alone, accepted = products[0], products[1]
    for row in range(1, len(classes.large)):
        accepted = jnp.where(classes.row == row, products[1 + row], accepted)
    of_others = (state.predicted[None] * scaled[classes.of_symbol[classes.others]] * classes.of_others).sum(1)
    accepted = accepted.at[classes.others].set(of_others, unique_indices=True)
    result = safe_log(accepted / jnp.where(alone == 0, 1, alone)) + log_scale[classes.of_symbol]
    return result if guide.log_weights is None else result + guide.log_weights
