"""Lets a migration correct the public named tuples that an old pickle builds around a migrated object.

Pickle builds such a tuple by calling its class, which has kept its name and its fields. So the class itself has to
make the correction. It is taught to only once such an object has been read, and other processes never run that code.
"""

import functools
from collections.abc import Callable
from typing import Any


@functools.cache
def correct_each(cls: Any, correction: Callable[[Any], Any]) -> None:
    """From now on, each new tuple of this class is passed through ``correction``, which may use ``_replace``."""
    construct = cls.__new__

    @functools.wraps(construct)
    def corrected(*arguments: Any, **fields: Any) -> Any:
        return correction(construct(*arguments, **fields))

    cls.__new__ = staticmethod(corrected)
