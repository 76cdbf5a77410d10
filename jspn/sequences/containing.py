"""The automaton of the strings that contain some phrases."""

from collections.abc import Iterable, Sequence

import numpy as np

from jspn.errors import StructureError
from jspn.graph.size import require_array
from jspn.settings import require_count

Phrase = tuple[int, ...]
State = tuple[frozenset[Phrase], Phrase]  # the phrases still wanted, and the longest end of the text that starts one


def containing(phrases: Iterable[Sequence[int]], num_symbols: int) -> tuple[np.ndarray, list[int]]:
    """The ``(transitions, accepting)`` of the strings that contain all the phrases, for `hmm_guide` and `automaton`.

    A phrase is a list of symbols. Phrases may come in any order, and overlap. The states double with each.

    >>> both = jspn.containing([[0, 1], [1, 1]], num_symbols=2)
    >>> round(float(np.exp(jspn.log_partition(*jspn.automaton(*both, length=4)))))
    5
    """
    require_count(1, num_symbols=num_symbols)
    wanted = frozenset(filter(None, (_checked(phrase, num_symbols) for phrase in phrases)))
    apart = [one for one in wanted if not any(set(one) <= set(other) for other in wanted - {one})]
    require_array("the transitions of these phrases", (2 ** min(len({each[-1] for each in apart}), 62), num_symbols))
    symbols = sorted({symbol for phrase in wanted for symbol in phrase})
    states: list[State] = [(wanted, ())]
    numbers, rows = {states[0]: 0}, []
    for state in states:
        require_array("the transitions of these phrases, so far", (len(states), num_symbols))
        following = [_after(state, symbol) for symbol in (*symbols, -1)]  # the last stands for all other symbols
        for each in following:
            if each not in numbers:
                numbers[each] = len(states)
                states.append(each)
        rows.append([numbers[each] for each in following])
    column = np.full(num_symbols, len(symbols))
    column[symbols] = np.arange(len(symbols))
    return np.take(np.array(rows, np.int32), column, axis=1), [
        number for (left, _), number in numbers.items() if not left
    ]


def _after(state: State, symbol: int) -> State:
    text = (*state[1], symbol)
    left = frozenset(phrase for phrase in state[0] if text[-len(phrase) :] != phrase)
    ends = (text[start:] for start in range(len(text)))
    return left, next((end for end in ends if any(phrase[: len(end)] == end for phrase in left)), ())


def _checked(phrase: Sequence[int], num_symbols: int) -> Phrase:
    symbols = np.asarray(phrase)
    is_whole = symbols.dtype.kind in "iu" or (symbols.dtype.kind == "f" and (symbols == np.floor(symbols)).all())
    if symbols.ndim != 1 or not is_whole or not ((symbols >= 0) & (symbols < num_symbols)).all():
        raise StructureError(f"a phrase must be a list of symbols from 0 to {num_symbols - 1}, not {phrase!r}")
    return tuple(map(int, symbols))
