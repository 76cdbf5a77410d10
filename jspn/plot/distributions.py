"""What a model expects of its variables, beside data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jspn.data.batch import Rows
from jspn.door.asking import check
from jspn.door.rows import as_rows, checked_rows
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.coded import over_codes
from jspn.model.params import Params
from jspn.plot.canvas import DATA, MODEL, axes_or_new, plain
from jspn.queries.conditional import conditional_log_prob
from jspn.queries.marginals import marginals as marginals_of
from jspn.queries.moments import mean, variance
from jspn.queries.quantiles import quantile

MAX_NAMED, MAX_BARS, CURVE_POINTS = 40, 200, 400
ADAPTIVE_BARS, CUT_OFF = 60, 0.002


def marginals(
    circuit: Circuit, params: Params, data: Rows | None = None, *, evidence: Rows | None = None, ax: Axes | None = None
) -> Axes:
    """The probability of each value of each binary or categorical variable, beside its frequency.

    A binary variable shows only its value 1. For other kinds of variable, use `density`.

    Args:
        circuit: The structure.
        params: Its parameters.
        data: Rows, or a `Batch`. All of them are counted, whatever the evidence.
        evidence: One row to condition the model on.
        ax: Where to draw.

    >>> bars = jspn.plot.marginals(circuit, params, evidence=[1, np.nan]).patches
    >>> [round(float(bar.get_height()), 2) for bar in bars]
    [1.0, 0.82]
    """
    shown = [
        (index, value)
        for index, variable in enumerate(circuit.variables)
        for value in (range(variable.size == 2, variable.size or 0) if variable.kind != "count" else ())
    ]
    if not shown:
        raise ValueError("the circuit has no binary or categorical variable; use jspn.plot.density")
    probs = np.asarray(marginals_of(circuit, params, _one_row(circuit, params, evidence)))
    rows = None if data is None else checked_rows(data, circuit.schema)
    ax, places = axes_or_new(ax, 7), np.arange(len(shown))
    ax.bar(places, [probs[pair] for pair in shown], color=MODEL, label="model")
    if rows is not None:
        frequencies = [_frequency(*_observed(*rows, index), value) for index, value in shown]
        ax.plot(places, frequencies, ".", color="black", label="data")
        ax.margins(y=0.25)  # room for the legend
        ax.legend(loc="upper center", ncols=2)
    if len(shown) <= MAX_NAMED:
        ax.set_xticks(places, [f"{_name(circuit, i)} = {_label(circuit, i, value)}" for i, value in shown], rotation=90)
    else:
        ax.set_xlabel("values, variable by variable")
    ax.set_ylabel("probability")
    return ax


def density(
    circuit: Circuit,
    params: Params,
    variable: int | str,
    data: Rows | None = None,
    *,
    evidence: Rows | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact distribution of one variable, given by position or name, over a histogram of ``data``.

    The other arguments are those of `marginals`.

    >>> jspn.plot.density(circuit, params, 1, [[0, 1], [1, 1]]).get_xlabel()
    'X1'
    """
    (index,), given = circuit.schema.positions([variable]), _one_row(circuit, params, evidence)
    column = circuit.variables[index]
    if not np.isnan(given[index]):
        raise DataError(f"the evidence already fixes variable {variable!r}")
    values, weight = (
        (np.zeros(0), np.zeros(0)) if data is None else _observed(*checked_rows(data, circuit.schema), index)
    )
    if column.bins is not None and column.size is None:
        return _adaptive_density(circuit, params, given, index, values, weight, axes_or_new(ax))
    grid = _grid(circuit, params, given, index, values)
    rows = np.where(np.arange(len(given)) == index, grid[:, None], np.nan)
    heights = np.exp(np.asarray(conditional_log_prob(circuit, params, rows, given)))

    ax = axes_or_new(ax)
    if column.kind == "real" or len(grid) > MAX_BARS:
        if len(values):
            bins = int(np.clip(np.sqrt(len(values)) * 1.5, 5, 60))
            ax.hist(values, bins, weights=weight, density=True, color=DATA, label="data")
        ax.plot(grid, heights, color=MODEL, label="model")
    else:
        if len(values):
            ax.bar(grid, [_frequency(values, weight, value) for value in grid], color=DATA, label="data")
        ax.plot(grid, heights, "o", color=MODEL, markersize=5, label="model")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if column.labels and len(grid) <= MAX_NAMED:
            ax.set_xticks(grid, list(map(plain, column.labels)), rotation=90 if len(grid) > 5 else 0)
    ax.set(xlabel=_name(circuit, index), ylabel="density" if column.kind == "real" else "probability", ylim=(0, None))
    if len(values):
        ax.legend()
    return ax


def _adaptive_density(
    circuit: Circuit, params: Params, given: np.ndarray, index: int, values: np.ndarray, weight: np.ndarray, ax: Axes
) -> Axes:
    """The mean density in each of the histogram's bars, since a spike has none at a point. Far ends are cut off."""
    bins = circuit.variables[index].bins
    assert bins is not None
    low, high = (float(quantile(circuit, params, q, given)[index]) for q in (CUT_OFF, 1 - CUT_OFF))
    width = (high - low) / ADAPTIVE_BARS or abs(low) / ADAPTIVE_BARS or 1.0
    width = np.ceil(width / bins.step) * bins.step if bins.step else width
    edges = low - (bins.step or width) / 2 + width * np.arange(int((high - low) / width + 1.5) + 1)
    probs = np.asarray(marginals_of(over_codes(circuit), params, circuit.schema.encoded(given[None])[0][0]))[
        index, : bins.size
    ]
    below = [probs @ bins.shares_below(edge, inclusive=False) for edge in edges]
    if len(values):
        ax.stairs(
            np.histogram(values, edges, weights=weight)[0] / weight.sum() / width,
            edges,
            fill=True,
            color=DATA,
            label="data",
        )
    ax.stairs(np.diff(below) / width, edges, color=MODEL, linewidth=1.5, label="model")
    ax.set(xlabel=_name(circuit, index), ylabel="density", ylim=(0, None))
    if len(values):
        ax.legend()
    return ax


def _grid(circuit: Circuit, params: Params, given: np.ndarray, index: int, values: np.ndarray) -> np.ndarray:
    """The whole domain, or else the data and the bulk of the model."""
    column = circuit.variables[index]
    if column.size is not None:
        return np.arange(column.size, dtype=float)
    centre, spread = float(mean(circuit, params, given)[index]), float(variance(circuit, params, given)[index]) ** 0.5
    low, high = values.min(initial=centre - 3.5 * spread), values.max(initial=centre + 3.5 * spread)
    if column.kind == "real":
        return np.linspace(low, high, CURVE_POINTS)
    return np.unique(np.linspace(max(low, 0), high + 1, CURVE_POINTS).round())


def _one_row(circuit: Circuit, params: Params, evidence: Rows | None) -> np.ndarray:
    check(circuit, params)
    if evidence is None:
        return np.full(circuit.num_variables, np.nan)
    rows = np.asarray(as_rows(evidence, circuit.variables), float).reshape(-1, circuit.num_variables)
    if len(rows) != 1:
        raise DataError(f"a picture takes one row of evidence, not {len(rows)}")
    return rows[0]


def _observed(x: np.ndarray, weight: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
    kept = ~np.isnan(x[:, index]) & (weight > 0)
    return x[kept, index].astype(float), weight[kept]


def _frequency(values: np.ndarray, weight: np.ndarray, value: float) -> float:
    return float(np.average(values == value, weights=weight)) if len(values) else np.nan


def _name(circuit: Circuit, index: int) -> str:
    return plain(circuit.variables[index].name or f"X{index}")


def _label(circuit: Circuit, index: int, value: int) -> str:
    labels = circuit.variables[index].labels
    return plain(value if labels is None else labels[value])
