"""What all pictures share."""

from matplotlib.axes import Axes

MODEL, DATA, HIGHLIGHT, FAINT = "tab:blue", "darkgrey", "tab:red", "lightgrey"
MAX_CHARACTERS = 24


def axes_or_new(ax: Axes | None, width: float = 6.0, height: float = 3.6) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, since it chooses a back end

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def plain(text: object, most: int = MAX_CHARACTERS) -> str:
    """A user's name or label, shortened, and with no formula for matplotlib to typeset."""
    lines = [line if len(line) <= most else line[: most - 1] + "…" for line in str(text).split("\n")]
    return "\n".join(lines).replace("$", r"\$")
