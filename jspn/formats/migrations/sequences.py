"""The filters, guides and logits processors that commit 8c3f52b pickled, which held plain probabilities.

Each class here stands for the one that had its name. Those that users hold turn into today's as they are unpickled.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.data.schema import Schema
from jspn.derivatives import safe_log
from jspn.door.sequences import channels_of
from jspn.model.builder import log
from jspn.sequences.belief import Belief
from jspn.sequences.channels import CodeChannel
from jspn.sequences.filter import HMMFilter, HMMFilterState
from jspn.sequences.guide import HMMGuide, HMMGuideState
from jspn.sequences.log_matrix import LogMatrix
from jspn.sequences.logits_processor import logits_processor
from jspn.sequences.lookahead import SymbolClasses
from jspn.sequences.transitions import transitions_of


class TableChannel:
    probs: Array  # (codes + 2, …)
    values: Array  # (codes,): the mean of each, from which no centre was subtracted


class Filter:
    def __setstate__(self, old: dict[str, Any]) -> None:
        channels = []
        for channel, centre in zip(old["channels"], Schema(old["variables"]).centre, strict=True):
            if isinstance(channel, TableChannel):
                values = (np.asarray(channel.values, float) - centre).astype(channel.values.dtype)
                channel = CodeChannel(*jax.device_put((_logs(channel.probs), values)))
            channels.append(channel)
        today = HMMFilter(
            log_start=jax.device_put(_logs(old["start"])),
            transitions=transitions_of(_logs(old["transition"])),
            log_components=jax.device_put(_logs(old["components"])),
            channels=tuple(channels),
            variables=old["variables"],
            channel_names=channels_of(old["variables"]) or (),
        )
        _become(self, today)


class FilterState(tuple[Array, ...]):
    def __new__(cls, posterior: Array, log_prob: Array, predicted: Array, rounding: Array) -> Any:
        return HMMFilterState(posterior, log_prob, Belief.of(safe_log(predicted)), rounding)


class Classes(NamedTuple):
    large: Array
    row: Array
    others: Array
    of_others: Array
    of_symbol: Array  # (symbols,): the class of each, from which the rest is made anew


class Future(NamedTuple):
    """The chances of acceptance, as exp(``log_scale``) times ``scaled``."""

    log_scale: Array  # (symbols so far, automaton's states)
    scaled: Array  # (symbols so far, automaton's states, hidden states)


class Guide:
    def __setstate__(self, old: dict[str, Any]) -> None:
        emission = LogMatrix.of(_logs(old["emission"]))
        class_of_symbol = np.asarray(old["classes"].of_symbol)
        no_weights = np.zeros(len(class_of_symbol), emission.plain.dtype)
        future = np.asarray(old["future"].log_scale)[..., None] + _logs(old["future"].scaled)
        today = HMMGuide(
            log_start=jax.device_put(_logs(old["start"])),
            transitions=transitions_of(_logs(old["transition"])),
            emission=emission,
            log_weights=jax.device_put(no_weights if old["log_weights"] is None else old["log_weights"]),
            after=old["after"],
            classes=SymbolClasses.of(class_of_symbol, emission),
            future=jax.device_put(future),
            first=old["first"],
            ends=() if old["end"] is None else (old["end"],),
        )
        _become(self, today)


class GuideState(tuple[Array, ...]):
    def __new__(cls, predicted: Array, automaton: Array, count: Array) -> Any:
        return HMMGuideState(Belief.of(safe_log(predicted)), automaton, count)


class Call(NamedTuple):
    """What a processor remembered of its last call."""

    rows: Any
    states: Any
    guidance: Any
    has_ended: Any


class LogitsProcessor:
    def __setstate__(self, old: dict[str, Any]) -> None:
        """Such a processor was for a single ``generate``, so it forgets its last call and starts afresh."""
        _become(self, logits_processor(old["guide"], old["strength"]))


def _become(stored: object, today: object) -> None:
    """Changes an object in place, since pickle has already handed it to whatever holds it."""
    vars(stored).update(vars(today))
    stored.__class__ = type(today)


def _logs(probabilities: Array) -> np.ndarray:
    return log(probabilities).astype(probabilities.dtype)
