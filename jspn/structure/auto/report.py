"""What `auto` tried."""

from typing import NamedTuple


class Trial(NamedTuple):
    """One candidate of `auto`.

    Attributes:
        method: The structure learner.
        settings: Those that `auto` chose for it.
        valid: Its own mean log-likelihood on the validation rows.
        size: Of its circuit.
        seconds: What it took. This is reported, and decides nothing.
        weight: Its share of the final mixture; 0 if it was dropped.

    >>> _, report = jspn.auto([[0, 0], [1, 1]] * 50, effort=0.001, return_report=True)
    >>> report.trials[0].method
    'chow_liu'
    """

    method: str
    settings: str
    valid: float
    size: int
    seconds: float
    weight: float


class Report(NamedTuple):
    """What `auto` tried. It prints as a table.

    Attributes:
        trials: Each `Trial`, in the order of training.
        valid: The mixture's mean log-likelihood on the validation rows. They chose its weights,
            so this is a little optimistic.

    >>> _, report = jspn.auto([[0, 0], [1, 1]] * 50, effort=0.001, return_report=True)
    >>> print(f"{report.valid:.1f}")
    -0.7
    """

    trials: tuple[Trial, ...]
    valid: float

    def __repr__(self) -> str:
        lines = [f"{'method':31}{'valid':>10}{'weight':>8}{'size':>11}{'seconds':>9}  settings"]
        lines += [
            f"{t.method:31}{t.valid:10.3f}{t.weight:8.2f}{t.size:11,}{t.seconds:9.1f}  {t.settings}"
            for t in self.trials
        ]
        size, seconds = sum(t.size for t in self.trials if t.weight), sum(t.seconds for t in self.trials)
        return "\n".join([*lines, f"{'mixture':31}{self.valid:10.3f}{1:8.2f}{size:11,}{seconds:9.1f}"])
