"""Chooses the smoothing of CCCP on validation."""

from collections.abc import Sequence

import numpy as np

from jspn.data.batch import RowSource
from jspn.learning.fit.loop import fit
from jspn.learning.history import FitResult
from jspn.learning.rules.cccp import cccp
from jspn.model.circuit import Circuit
from jspn.model.params import Params


def choose_smoothing(
    circuit: Circuit,
    params: Params,
    train: RowSource,
    valid: RowSource,
    candidates: Sequence[float] = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0),
    *,
    max_iter: int = 50,
    patience: int | None = 3,
    progress: bool | None = None,
    keep_zeros: bool = False,
) -> tuple[float, FitResult]:
    """Runs `fit` with `cccp` from ``params`` for each candidate, and gives the smoothing and the
    result that score best on ``valid``. The other arguments are those of `fit` and `cccp`.

    Ctrl-C gives the best so far, with the reason ``"interrupted"``.

    >>> smoothing, result = jspn.choose_smoothing(circuit, params, [[1, 0]] * 9, [[1, 0]], [0.01, 10])
    >>> smoothing
    0.01
    """
    if valid is None or not len(candidates):
        raise ValueError("choose_smoothing needs validation rows, and at least one candidate")
    rules, runs = [cccp(circuit, smoothing, keep_zeros=keep_zeros) for smoothing in candidates], []
    for smoothing, rule in zip(candidates, rules, strict=True):
        runs.append(
            (smoothing, last := fit(rule, params, train, valid, max_iter, patience=patience, progress=progress))
        )
        if last.reason == "interrupted":
            break
    smoothing, result = max(runs, key=lambda run: np.max(run[1].history.valid))
    return smoothing, result._replace(reason=last.reason) if last.reason == "interrupted" else result
