"""The headers of the model files that the releases wrote.

Formats 1 and 2 are format 3 without some of its optional parts, so they need no change of their own. What all three
releases left out is the origin of each leaf family.
"""

from jspn.formats.native_bytes import Arrays, Header
from jspn.formats.native_checks import check_numbers
from jspn.formats.native_circuit import leaf_set_of
from jspn.formats.native_families import built_in_families, users_families
from jspn.variables.variable import Variable

UNKNOWN_MODULE = ""  # as an origin, it stands for a user's class of that name, wherever it is defined


def upgrade(header: Header, arrays: Arrays) -> None:
    """Changes a header in place to the one that jspn writes today."""
    if "origins" not in header:
        header["origins"] = [_likely_origin(name, arrays) for name in header["families"]]


def _likely_origin(name: str, arrays: Arrays) -> str | None:
    """A name means the built-in family, unless a user's class has it too and the arrays are not the built-in one's."""
    built_in = built_in_families().get(name)
    if built_in is not None and users_families(name):
        try:
            check_numbers(leaf_set_of(name, built_in, arrays), Variable(None, built_in.kind))
        except (KeyError, ValueError):
            return UNKNOWN_MODULE
    return None
