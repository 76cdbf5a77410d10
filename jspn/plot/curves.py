"""The course of training."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jspn.learning.history import FitResult, History
from jspn.plot.canvas import axes_or_new, plain
from jspn.settings import require_choice

Run = FitResult | History


def convergence(
    runs: Run | Mapping[str, Run], *, x: Literal["iteration", "seconds"] = "iteration", ax: Axes | None = None
) -> Axes:
    """The mean log-likelihood of one `fit`, or of several by name. Validation is dashed.

    >>> runs = {rule.__name__: jspn.fit(rule(circuit), params, [[1, 0]]) for rule in (jspn.sma, jspn.cccp)}
    >>> [line.get_label() for line in jspn.plot.convergence(runs).lines]
    ['sma', 'cccp']
    """
    require_choice(("iteration", "seconds"), x=x)
    named = runs if isinstance(runs, Mapping) else {"train": runs}
    if not named or not all(isinstance(run, Run) for run in named.values()):
        raise TypeError("runs must be a result of fit, or a dict of them by name")
    ax = axes_or_new(ax)
    for name, run in named.items():
        history = run.history if isinstance(run, FitResult) else run
        along = history.seconds if x == "seconds" else np.arange(len(history.train))
        (line,) = ax.plot(along, history.train, marker=".", markersize=4, label=plain(name))
        if len(history.valid):
            label = f"{plain(name)}, valid" if named is runs else "valid"
            ax.plot(along, history.valid, "--", color=line.get_color(), label=label)
    if x == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=x, ylabel="mean log-likelihood")
    ax.legend()
    return ax
