"""Names and labels that every reader of BIF takes. Where one had to change, a property keeps it for jspn's reader."""

import json
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote, unquote

from jspn.networks.network import Network, finite_variable
from jspn.variables.variable import Variable

# What pyAgrum 3.3 takes, which is the strictest: no keyword, and nothing that starts like a number with a point.
WORD = re.compile(r"(?:[A-Za-z_]|\d+(?![eE][-\d])[A-Za-z_])[\w.\-]*", re.ASCII)
WHOLE_NUMBER = re.compile(r"-?\d+", re.ASCII)
KEYWORDS = {"network", "variable", "probability", "property", "type", "discrete", "table", "default"}
PROPERTY = re.compile(r'spelling\s*=\s*"([^"]*)"')


class Spelling(NamedTuple):
    name: str
    labels: list[str]
    note: str  # the line of the property, if it needs one


def spellings_of(network: Network) -> list[Spelling]:
    result, changed = [], []
    for index, (variable, name) in enumerate(zip(network.variables, _as_words(network.names), strict=True)):
        labels = _as_words(states := network.states_of(index), WHOLE_NUMBER)
        own = [(old, new) for old, new in zip([variable.name, *states], [name, *labels], strict=True) if old != new]
        text = quote(json.dumps([variable.name, *states]), safe="")
        result.append(Spelling(name, labels, f'  property spelling = "{text}" ;\n' * bool(own)))
        changed += [(old, new) for old, new in own if old is not None]
    if changed:
        examples = ", ".join(f"{old!r} as {new}" for old, new in changed[:3])
        warnings.warn(
            f"{len(changed)} names and labels are spelled so that other tools read them, such as {examples}; "
            "jspn.load gives back the originals",
            stacklevel=4,
        )
    return result


def restored(variable: Variable, properties: Sequence[str]) -> Variable:
    for found in filter(None, map(PROPERTY.fullmatch, properties)):
        match json.loads(unquote(found[1])):
            case [str() | None as name, *labels] if name != "" and all(isinstance(label, str) for label in labels):
                return finite_variable(name, variable.size or 0, tuple(labels))
        raise ValueError(f"the spelling of {variable.name!r} is damaged")
    return variable


def _as_words(texts: Sequence[str], also: re.Pattern[str] = WORD) -> list[str]:
    def is_word(text: str) -> bool:
        return bool(WORD.fullmatch(text) or also.fullmatch(text)) and text not in KEYWORDS

    taken, result = set(filter(is_word, texts)), list[str]()
    for text in texts:
        word = text
        if not is_word(text) or text in result:
            word = re.sub(r"\W", "_", text, flags=re.ASCII)
            while not is_word(word) or word in taken:
                word = "_" + word
        taken.add(word)
        result.append(word)
    return result
