"""The progress bar of `fit`, the slower learners and searches."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax


def is_watched() -> bool:
    """Whether a person sees standard error, in a terminal or a notebook, rather than a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    name: str, total: int, done: int, wanted: bool | None, delay: float = 0
) -> Iterator[Callable[[int, str], None]]:
    """Gives ``show(done, note)``. The bar appears after ``delay`` seconds."""
    if not (is_watched() and jax.process_index() == 0 if wanted is None else wanted):
        yield lambda done, note: None
        return
    from tqdm import tqdm  # its text bar needs no widgets, and a notebook redraws it in place

    with tqdm(total=total, initial=done, desc=name, unit="step", leave=False, miniters=0, delay=delay) as bar:

        def show(done: int, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        yield show
