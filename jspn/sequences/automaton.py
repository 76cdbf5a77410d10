"""The strings that a finite automaton accepts, as a circuit."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jspn.graph.dag import SUM
from jspn.graph.size import Size, require_memory
from jspn.model.builder import Builder, log
from jspn.model.params import Model
from jspn.sequences.automaton_states import UsefulStates
from jspn.sequences.symbol_classes import Automaton
from jspn.settings import require_count
from jspn.variables.variable import Variable

POSITIONS_AT_A_TIME = 2**20  # while the size is worked out


def automaton(transitions: ArrayLike, accepting: Sequence[int], length: int, start: int = 0) -> Model:
    """f(x) = 1 for the strings of this length that a deterministic automaton accepts, and 0 for others.

    So `log_partition` counts them, `log_value` of `Soft` evidence is minus the semantic loss, and
    the product with an `hmm` by `multiply` has accepted strings only. No rule revives its zeros.

    Args:
        transitions: (states, symbols): the next state, or −1 to reject.
        accepting: The states in which a string may end.
        length: The number of variables.
        start: The first state.

    >>> no_two_ones = jspn.automaton([[0, 1], [0, -1]], accepting=[0, 1], length=5)
    >>> round(float(np.exp(jspn.log_partition(*no_two_ones))))
    13
    """
    require_count(1, length=length)
    after, is_accepting, class_of = Automaton.of(transitions, accepting, start)
    Size(nodes=length).require("this automaton")
    useful = UsefulStates.of(after, is_accepting, int(length), start)
    _require_size(after, useful, len(class_of))
    builder, symbols, size = Builder(), _SymbolSets(class_of), len(class_of)
    builder.has_hard_zeros, variables = True, [Variable(None, "binary" if size == 2 else "categorical", size)] * length
    if not useful.at(0)[start]:  # no string is accepted
        return builder.finish(builder.product([builder.table(index, [-np.inf]) for index in range(length)]), variables)

    below = np.zeros(len(after), int)  # the node of each state, one position on
    states = np.flatnonzero(useful.at(length - 1))
    below[states] = symbols.tables(builder, length - 1, np.append(is_accepting, False)[after[states]])
    for position in range(length - 2, -1, -1):
        state, following = _steps(after, useful, position)
        tables = symbols.tables(builder, position, after[state] == following[:, None])
        products = builder.products(np.stack([tables, below[following]], axis=1))
        states, fan_in = np.unique(state, return_counts=True)
        below[states] = builder.extend(SUM, -1, 0, fan_in, products, np.zeros(len(products)))
    return builder.finish(below[start], variables)


def _steps(after: np.ndarray, useful: UsefulStates, position: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of states that an accepted string has before and after its symbol at this position."""
    is_step = useful.at(position)[:, None] & np.append(useful.at(position + 1), False)[after]
    return np.divmod(np.unique(np.nonzero(is_step)[0] * len(after) + after[is_step]), len(after))


def _require_size(after: np.ndarray, useful: UsefulStates, num_symbols: int) -> None:
    """A position has a sum for each state, and a product for each step. Its tables, at least one, are tied."""
    if not useful.at(0).any():
        return
    size, inner = Size(nodes=1), useful.length - 1
    for first in range(0, inner, POSITIONS_AT_A_TIME):
        positions = np.arange(first, min(first + POSITIONS_AT_A_TIME, inner))
        for position, count in zip(*useful.kinds_of_step(positions), strict=True):
            state, _ = _steps(after, useful, position)
            require_memory("the symbols of each step of this automaton", after.itemsize * len(state) * num_symbols)
            sums = Size(len(np.unique(state)), len(state), len(state))
            size += (sums + Size.of_products(len(state), 2) + Size(nodes=1)) * count
    size.require("this automaton")


class _SymbolSets:
    """Tables of 0 and 1. Those of one set are tied, so that a large alphabet is stored once.

    A set marks classes of symbols.
    """

    def __init__(self, class_of: np.ndarray) -> None:
        self.class_of, self.first = class_of, dict[bytes, int]()

    def tables(self, builder: Builder, variable: int, sets: np.ndarray) -> np.ndarray:
        made: dict[bytes, int] = {}
        for key, members in {members.tobytes(): members for members in sets}.items():
            if key in self.first:
                made[key] = int(builder.copies(np.array([self.first[key]]), variable)[0])
            else:
                made[key] = self.first[key] = int(builder.tables(variable, log(members)[None, self.class_of])[0])
                builder.ties.name(made[key], [f"symbols/{len(self.first) - 1}"])
        return np.array([made[members.tobytes()] for members in sets])
