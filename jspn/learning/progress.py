"""The progress bar of `fit`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

from jspn.learning.history import History


def is_watched() -> bool:
    """Whether a person sees standard error, in a terminal or a notebook, rather than a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, done: int, wanted: bool | None) -> Iterator[Callable[[History], None]]:
    if not (is_watched() and jax.process_index() == 0 if wanted is None else wanted):
        yield lambda history: None
        return
    from tqdm import tqdm  # its text bar needs no widgets, and a notebook redraws it in place

    with tqdm(total=total, initial=done, desc="fit", unit="step", leave=False) as bar:

        def show(history: History) -> None:
            valid = f", valid {history.valid[-1]:.4f}" if len(history.valid) else ""
            bar.set_postfix_str(f"train {history.train[-1]:.4f}{valid}", refresh=False)
            bar.update()

        yield show
