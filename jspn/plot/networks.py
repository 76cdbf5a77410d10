"""A Bayesian or Markov network, with the posterior of each variable in its box."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from jspn.data.batch import Rows
from jspn.door.asking import check
from jspn.door.observations import Observations
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.networks.network import Network
from jspn.plot.canvas import DATA, HIGHLIGHT, MODEL, axes_or_new, plain
from jspn.plot.network_layout import layout_of
from jspn.queries.marginals import marginals

MOST_VARIABLES, MOST_BARS = 500, 5
# In inches, on a figure that is made here.
BOX_WIDTH, COLUMN_WIDTH, LINE_HEIGHT, GAP = 1.2, 1.35, 0.15, 0.4
LARGEST_FIGURE, FONT_SIZE, MOST_CHARACTERS = 60, 7.5, 13


def network(circuit: Circuit, params: Params, evidence: Rows | None = None, *, ax: Axes | None = None) -> Axes:
    """Draws a network, with a bar for the posterior of each value, given one row. What was observed is red.

    A variable with over five values shows its four most probable, and the rest together.

    >>> model = jspn.bayesian_network({"rain": [], "wet": ["rain"]}, {"rain": [0.8, 0.2], "wet": [[1, 0], [0, 1]]})
    >>> [text.get_text() for text in jspn.plot.network(*model, {"wet": 1}).texts][:5]
    ['rain', '0', '0%', '1', '100%']
    """
    check(circuit, params)
    own, rows = Network.of(circuit, params), Observations.of(evidence, circuit.schema)
    if len(rows.cells) != 1:
        raise DataError(f"a picture takes one row of evidence, not {len(rows.cells)}")
    if circuit.num_variables > MOST_VARIABLES:
        raise ValueError(
            f"a network of {circuit.num_variables:,} variables is too large to draw; the limit is {MOST_VARIABLES}"
        )
    probs = np.asarray(marginals(circuit, params, evidence)).reshape(circuit.num_variables, -1)
    bars = [_bars(own.states_of(index), row) for index, row in enumerate(probs)]

    layout = layout_of(own)
    height, of_layer = LINE_HEIGHT * np.array([1 + len(each) for each in bars]), np.zeros(layout.layer.max() + 1)
    np.maximum.at(of_layer, layout.layer[: len(height)], height)
    x, top = COLUMN_WIDTH * layout.x, (of_layer + GAP - np.cumsum(of_layer + GAP))[layout.layer]
    bottom = top - np.append(height, of_layer[layout.layer[len(height) :]])
    limits = np.array([[x.min() - COLUMN_WIDTH / 2, x.max() + COLUMN_WIDTH / 2], [bottom.min() - 0.1, 0.1]])
    extent = np.ptp(limits, axis=1)
    ax = axes_or_new(ax, *(extent * min(1, LARGEST_FIGURE / extent.max()) + 0.1))
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
    ax.set_axis_off()
    scale = _inches_for_a_unit(ax, extent)

    for route in layout.routes:
        points = [(x[place], y) for place in route for y in (top[place], bottom[place])][1:-1]
        points[-1] = (x[route[-1]] + np.clip((points[-2][0] - x[route[-1]]) / 5, -0.45, 0.45), points[-1][1])
        style = "-|>" if own.is_bayesian else "-"
        ax.add_patch(
            FancyArrowPatch(path=Path(points), arrowstyle=style, mutation_scale=9 * scale, color="grey", linewidth=0.7)
        )
    for index, name in enumerate(own.names):
        colour = MODEL if np.isnan(rows.cells[0, index]) else HIGHLIGHT
        _draw_box(ax, x[index] - BOX_WIDTH / 2, top[index], name, bars[index], colour, FONT_SIZE * scale)
    return ax


def _inches_for_a_unit(ax: Axes, extent: np.ndarray) -> float:
    """So that the text fits its boxes on axes of any size. A figure that lays itself out will give them all of it."""
    figure: Any = ax.figure.figure
    fills_it = len(figure.axes) == 1 and figure.get_layout_engine() is not None
    return float((figure.get_size_inches() * (1 if fills_it else ax.get_position(original=True).size) / extent).min())


def _bars(labels: list[str], probs: np.ndarray) -> list[tuple[str, float]]:
    if len(labels) <= MOST_BARS:
        return list(zip(labels, probs.tolist(), strict=False))
    shown = np.sort(np.argsort(-probs, kind="stable")[: MOST_BARS - 1])
    rest = f"{len(labels) - len(shown)} others", float(np.delete(probs, shown).sum())
    return [*((labels[code], float(probs[code])) for code in shown), rest]


def _draw_box(
    ax: Axes, left: float, top: float, name: str, bars: list[tuple[str, float]], colour: str, size: float
) -> None:
    def write(text: str, x: float, line: int, **style: Any) -> None:
        ax.text(x, top - (line + 0.55) * LINE_HEIGHT, text, fontsize=size, va="center", zorder=4, **style)

    height = (1 + len(bars)) * LINE_HEIGHT
    ax.add_patch(Rectangle((left, top), BOX_WIDTH, -height, facecolor="white", edgecolor=DATA, zorder=2))
    write(plain(name, MOST_CHARACTERS + 2), left + BOX_WIDTH / 2, 0, ha="center", fontweight="bold")
    for line, (label, prob) in enumerate(bars, 1):
        corner = left, top - (line + 0.1) * LINE_HEIGHT
        ax.add_patch(Rectangle(corner, prob * BOX_WIDTH, -0.8 * LINE_HEIGHT, facecolor=colour, alpha=0.4, zorder=3))
        write(plain(label, MOST_CHARACTERS), left + 0.03, line, ha="left")
        write(_percent(prob), left + BOX_WIDTH - 0.03, line, ha="right")


def _percent(prob: float) -> str:
    """What is possible is not shown as 0%."""
    return "<1%" if 0 < prob < 0.005 else ">99%" if 0.995 <= prob < 1 - 1e-6 else f"{prob:.0%}"
