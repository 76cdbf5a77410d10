"""Frees the code that jspn has compiled for circuits that are gone.

`jax.jit` keeps a program for every set of shapes that a function has seen, about 2 MB each, for as long as the
function lives. The shapes of jspn's functions follow the circuit, so a search over structures would fill the memory.
JAX cannot drop one program of a function, but it forgets a whole function that is deleted. So each set of shapes gets
a jitted function of its own.
"""

import functools
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

# The idle programs that a function keeps, so that a circuit which is built again and again compiles only once.
LEAST_IDLE = 3
# A function recognises this many of the signatures that it has dropped, and so can keep up with a cycle that long.
REMEMBERED = 1024

_caches: "weakref.WeakSet[CodeCache]" = weakref.WeakSet()


@dataclass
class Entry:
    """A function that is jitted for one signature: the structure, shapes and static values of its arguments."""

    jitted: Callable[..., Any]
    last_call: int = 0
    owner: Callable[[], object] = lambda: None  # a weak reference to the first array of the last call


class Described(NamedTuple):
    """The structure and the shapes of some arguments, and a weak reference to the first of their arrays."""

    signature: Hashable
    owner: Callable[[], object] | None

    @classmethod
    def of(cls, tree: object) -> "Described":
        leaves, structure = jax.tree.flatten(tree)
        shapes = [getattr(leaf, "shape", None) for leaf in leaves]
        owners = (weakref.ref(leaf) for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array))
        return cls((structure, *shapes), next(owners, None))


_described: dict[int, Described] = {}  # by the identity of living arguments


def _described_call(args: tuple[object, ...], kwargs: dict[str, object]) -> Described:
    """A call is known by its first argument alone if that is a record, such as a program or a filter.

    A record has many arrays, never changes, and comes in call after call, so it is described only once.
    """
    first = args[0] if args else None
    if id(first) in _described:
        return _described[id(first)]
    if not is_dataclass(first) or not jax.tree.leaves(first):
        return Described.of((args, kwargs))
    weakref.finalize(first, _described.pop, id(first), None)
    signature, owner = Described.of(first)
    # The hash of a structure leaves out its static fields, but its text has them. Unlike a tuple, a set keeps its hash.
    return _described.setdefault(id(first), Described(frozenset([signature, hash(str(signature))]), owner))


class CodeCache:
    """A jitted function that keeps only the programs that are likely to be called again.

    The first array of a call is usually part of a circuit or of its parameters. While that array lives, the program is
    kept. Afterwards it is *idle*, and only the few idle programs that were called last are kept. If a dropped one is
    needed again, the function makes room for one more, so a loop over many circuits soon stops compiling.
    """

    def __init__(self, function: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> None:
        self._function = function
        self._static_argnames = static_argnames
        self._entries: dict[Hashable, Entry] = {}
        self._dropped: deque[int] = deque(maxlen=REMEMBERED)  # hashes, which keep nothing alive
        self._most_idle = LEAST_IDLE
        self._num_calls = 0
        self._lock = threading.Lock()
        _caches.add(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        described = _described_call(args, kwargs)
        signature = described.signature, *map(kwargs.get, self._static_argnames)
        entry = self._entries.get(signature) or self._new_entry(signature)
        self._num_calls += 1
        entry.last_call = self._num_calls
        entry.owner = described.owner or entry.owner
        return entry.jitted(*args, **kwargs)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def _new_entry(self, signature: Hashable) -> Entry:
        @functools.wraps(self._function)
        def own_copy(*args: Any, **kwargs: Any) -> Any:
            return self._function(*args, **kwargs)

        with self._lock:
            if hash(signature) in self._dropped:
                self._most_idle += 1
            else:
                self._most_idle = max(self._most_idle - 1, LEAST_IDLE)
            self._drop_idle()
            jitted = jax.jit(own_copy, static_argnames=self._static_argnames)
            return self._entries.setdefault(signature, Entry(jitted))

    def _drop_idle(self) -> None:
        idle = [signature for signature, entry in self._entries.items() if entry.owner() is None]
        idle.sort(key=lambda signature: self._entries[signature].last_call, reverse=True)
        for signature in idle[self._most_idle :]:
            del self._entries[signature]
            self._dropped.append(hash(signature))


def drop_compiled_code() -> None:
    """Drops all programs of jspn's own functions. Those that users have jitted themselves stay."""
    for cache in list(_caches):
        cache.clear()
