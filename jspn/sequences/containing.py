"""The automaton of the strings that contain some phrases."""

from collections.abc import Iterable, Sequence

import numpy as np

from jspn.errors import StructureError
from jspn.graph.size import require_memory
from jspn.sequences.phrase_trie import ROOT, PhraseTrie
from jspn.settings import require_count

Phrase = tuple[int, ...]
TRANSITIONS_AT_A_TIME = 2**16


def containing(phrases: Iterable[Sequence[int]], num_symbols: int) -> tuple[np.ndarray, list[int]]:
    """The ``(transitions, accepting)`` of the strings that contain all the phrases, for `hmm_guide` and `automaton`.

    A phrase is a list of symbols. Phrases may come in any order, and overlap. The states double with each phrase
    that lies within no other, and grow in proportion to their lengths.

    >>> both = jspn.containing([[0, 1], [1, 1]], num_symbols=2)
    >>> round(float(np.exp(jspn.log_partition(*jspn.automaton(*both, length=4)))))
    5
    """
    require_count(1, num_symbols=num_symbols)
    wanted = _outermost({_checked(phrase, num_symbols) for phrase in phrases} - {()})
    symbols = sorted({symbol for phrase in wanted for symbol in phrase})
    class_of = np.full(num_symbols, len(symbols))  # the last class stands for all other symbols
    class_of[symbols] = np.arange(len(symbols))
    trie = PhraseTrie.of([class_of[list(phrase)].tolist() for phrase in wanted], len(symbols) + 1)

    # `_explored` has a number for every set and node; and for each state, a key and two rows of transitions.
    most_states = trie.count_pairs()
    num_bytes = 4 * 2 ** len(wanted) * len(trie.after) + most_states * (8 + 4 * (len(symbols) + 1) + 4 * num_symbols)
    require_memory(f"the automaton of these phrases, with up to {most_states:,} states,", num_bytes)
    transitions, is_accepting = _explored(trie, len(wanted), most_states)
    return np.take(transitions, class_of, axis=1), np.flatnonzero(is_accepting).tolist()


def _outermost(phrases: set[Phrase]) -> list[Phrase]:
    """The phrases that lie within no other. A string that contains those contains the rest."""
    kept: dict[Phrase, str] = {}
    for phrase in sorted(phrases, key=len, reverse=True):
        text = f" {' '.join(map(str, phrase))} "  # Python searches text in linear time
        if not any(text in longer for longer in kept.values()):
            kept[phrase] = text
            require_memory(f"the automaton of {len(kept)} of these phrases alone", 4 * 2 ** len(kept))
    return list(kept)


def _explored(trie: PhraseTrie, num_phrases: int, most_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The transitions by class, and whether each state accepts. States are numbered breadth first.

    A state is the set of phrases that are still wanted, with the trie's node. Its key is ``set * nodes + node``.
    """
    num_nodes, num_classes = trie.after.shape
    keys, transitions = np.empty(most_states, np.int64), np.empty((most_states, num_classes), np.int32)
    ordinal = np.zeros(2**num_phrases * num_nodes, np.int32)  # of each key: its state's number plus 1, once it is met
    keys[0] = (2**num_phrases - 1) * num_nodes + ROOT
    ordinal[keys[0]] = 1
    done, met = 0, 1
    while done < met:
        batch = slice(done, min(met, done + 1 + TRANSITIONS_AT_A_TIME // num_classes))
        wanted, node = trie.step(*np.divmod(keys[batch], num_nodes))
        following = wanted * num_nodes + node
        new = following[ordinal[following] == 0]
        new = new[np.sort(np.unique(new, return_index=True)[1])]
        keys[met : met + len(new)] = new
        ordinal[new] = met + 1 + np.arange(len(new))
        transitions[batch] = ordinal[following] - 1
        done, met = batch.stop, met + len(new)
    return transitions[:met], keys[:met] < num_nodes


def _checked(phrase: Sequence[int], num_symbols: int) -> Phrase:
    symbols = np.asarray(phrase)
    is_whole = symbols.dtype.kind in "iu" or (symbols.dtype.kind == "f" and (symbols == np.floor(symbols)).all())
    if symbols.ndim != 1 or not is_whole or not ((symbols >= 0) & (symbols < num_symbols)).all():
        raise StructureError(f"a phrase must be a list of symbols from 0 to {num_symbols - 1}, not {phrase!r}")
    return tuple(map(int, symbols))
