"""Migrates the filters, guides and logits processors that commit 8c3f52b pickled, which held plain probabilities.

The attributes of an unpickled object become those that its class has today. Attributes of today stay as they are.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.data.schema import Schema
from jspn.derivatives import safe_log
from jspn.model.builder import log
from jspn.sequences.belief import Belief
from jspn.sequences.channels import TableChannel
from jspn.sequences.log_matrix import LogMatrix
from jspn.sequences.lookahead import Classes
from jspn.sequences.transitions import transitions_of

Attributes = dict[str, Any]


class Future(NamedTuple):
    """The chances of acceptance as such a guide held them: exp(``log_scale``) times ``scaled``."""

    log_scale: Array  # (symbols so far, automaton's states)
    scaled: Array  # (symbols so far, automaton's states, hidden states)


class _Call(NamedTuple):
    """What such a processor remembered of its last call. It is read, and then dropped."""

    rows: Any
    states: Any
    guidance: Any
    has_ended: Any


def belief_of(held: Belief | Array) -> Belief:
    """The belief that the state of a filter or a guide holds, which in such a pickle is an array of probabilities."""
    return held if isinstance(held, Belief) else Belief.of(safe_log(held))


def filter_attributes(old: Attributes) -> Attributes:
    if "start" not in old:
        return old
    channels = []
    for channel, centre in zip(old["channels"], Schema(old["variables"]).centre, strict=True):
        if isinstance(channel, TableChannel):
            values = (np.asarray(channel.values, float) - centre).astype(channel.values.dtype)
            channel = TableChannel(*jax.device_put((_logs(vars(channel)["probs"]), values)))
        channels.append(channel)
    return {
        "log_start": jax.device_put(_logs(old["start"])),
        "transitions": transitions_of(_logs(old["transition"])),
        "log_components": jax.device_put(_logs(old["components"])),
        "channels": tuple(channels),
        "variables": old["variables"],
    }


def guide_attributes(old: Attributes) -> Attributes:
    if "start" not in old:
        return old
    emission = LogMatrix.of(_logs(old["emission"]))
    class_of_symbol = np.asarray(old["classes"][-1])
    no_weights = np.zeros(len(class_of_symbol), emission.plain.dtype)
    future = np.asarray(old["future"].log_scale)[..., None] + _logs(old["future"].scaled)
    return {
        "log_start": jax.device_put(_logs(old["start"])),
        "transitions": transitions_of(_logs(old["transition"])),
        "emission": emission,
        "log_weights": jax.device_put(no_weights if old["log_weights"] is None else old["log_weights"]),
        "after": old["after"],
        "classes": Classes.of(class_of_symbol, emission),
        "future": jax.device_put(future),
        "first": old["first"],
        "ends": () if old["end"] is None else (old["end"],),
    }


def _logs(probabilities: Array) -> np.ndarray:
    return log(probabilities).astype(probabilities.dtype)
