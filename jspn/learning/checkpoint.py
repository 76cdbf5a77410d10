"""The state of `fit` after an iteration, and its file."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jspn.errors import FormatError
from jspn.formats.native import read_model, write_model
from jspn.learning.history import History
from jspn.model.circuit import Circuit
from jspn.model.params import Params


class Progress(NamedTuple):
    """Replaced whole after each iteration, so that Ctrl-C never finds it half written."""

    params: Params
    state: Any
    best: Params
    history: History


def save_progress(path: str | os.PathLike[str], circuit: Circuit, progress: Progress) -> None:
    """A model file of the latest parameters, with the rest as further arrays."""
    extras = {f"fit/{index}": np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(progress[1:]))}
    write_model(path, circuit, progress.params, extras)


def load_progress(path: str | os.PathLike[str], circuit: Circuit, start: Progress) -> Progress:
    """The saved progress, if it is that of a run from ``start``."""
    model, extras = read_model(path)
    leaves, structure = jax.tree.flatten(start[1:])
    advice = "to start afresh, remove it or choose another checkpoint path"
    if model.circuit != circuit or set(extras) != {f"fit/{index}" for index in range(len(leaves))}:
        raise FormatError(f"{path} is not a checkpoint of this circuit and rule; {advice}")
    state, best, history = jax.tree.unflatten(structure, [extras[f"fit/{index}"] for index in range(len(leaves))])
    if len(history.valid[:1]) != len(start.history.valid) or not np.allclose(
        [history.train[0], *history.valid[:1]], [*start.history.train, *start.history.valid], 1e-5, 1e-5
    ):
        raise FormatError(f"{path} is from a run on other rows or from other parameters; {advice}")
    return Progress(model.params, state, jax.device_put(best), history)
