"""Rows as images."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jspn.errors import DataError
from jspn.plot.canvas import axes_or_new
from jspn.settings import require_count


def images(
    rows: ArrayLike, shape: tuple[int, int] | None = None, *, columns: int | None = None, ax: Axes | None = None
) -> Axes:
    """A grid of images, such as samples. Large values are dark, and missing cells are pink.

    Args:
        rows: (images, pixels), or (lines of the grid, images, pixels).
        shape: The height and width of one image. By default it is square.
        columns: Images in a line of the grid. By default up to 12.
        ax: Where to draw.

    >>> jspn.plot.images(np.zeros((6, 64)), columns=3).images[0].get_array().shape
    (19, 28)
    """
    x = np.atleast_2d(np.asarray(rows, float))
    height, width = shape or (math.isqrt(x.shape[-1]),) * 2
    if height * width != x.shape[-1] or not x.size:
        raise DataError(f"rows of the shape {x.shape} are not images of {height} × {width}; give their shape")
    columns = (x.shape[-2] if x.ndim > 2 else min(len(x), 12)) if columns is None else columns
    require_count(1, columns=columns)
    x = x.reshape(-1, height, width)
    lines = -(-len(x) // columns)

    def grid(tiles: np.ndarray, border: float) -> np.ndarray:
        tiles = np.pad(tiles, [(0, lines * columns - len(x)), (0, 1), (0, 1)], constant_values=border)
        whole = tiles.reshape(lines, columns, height + 1, width + 1).swapaxes(1, 2).reshape(lines * (height + 1), -1)
        return np.pad(whole, [(1, 0), (1, 0)], constant_values=border)

    known = x[np.isfinite(x)]
    low, high = known.min(initial=0), known.max(initial=0)
    ax = axes_or_new(ax, 0.65 * columns + 0.1, 0.65 * lines * height / width + 0.3)
    colours = colormaps["Greys"].with_extremes(bad="lightpink", under="lightsteelblue")
    ax.imshow(
        grid(x, 2 * low - high - 1), colours, vmin=low, vmax=high if high > low else low + 1, interpolation="nearest"
    )
    ax.set_axis_off()
    return ax
