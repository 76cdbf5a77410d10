"""The errors that bad input raises. Each message names the cause and the place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

# The advice for numbers that a node cannot hold.
NO_COMPLEX = "jspn computes in real numbers, and to drop the imaginary part would lose a sign"
NO_TRACERS = "a node holds plain numbers. Build it once with a name, and give it traced values with set_params"

# The options that advice may name, as a program passes them. The command line has flags for the same keys.
OPTIONS = {
    name: f"the {name} option"
    for name in ("dayfirst", "decimal", "delimiter", "encoding", "header", "missing", "sheet", "variables")
} | {"over": "over", "unknown_missing": "encode(..., unknown='missing')"}

Problem = TypeVar("Problem", bound=Exception)


def advised(problem: Problem, advice: str) -> Problem:
    """The error or warning, with advice at the end of its message and in its field ``advice``.

    The advice names `OPTIONS` in braces, and has none of the user's text.

    >>> from jspn.errors import advised, message_of
    >>> error = advised(ValueError("there are two tables"), "; choose one with {sheet}")
    >>> str(error), message_of(error, {"sheet": "--sheet"})
    ('there are two tables; choose one with the sheet option', 'there are two tables; choose one with --sheet')
    """
    problem.args = (f"{problem}{advice.format_map(OPTIONS)}",)
    vars(problem)["advice"] = advice_of(problem) + advice
    return problem


def advice_of(problem: object) -> str:
    return getattr(problem, "advice", "")


def message_of(problem: object, options: Mapping[str, str]) -> str:
    """The message of an error or a warning, with these names for the options in its advice."""
    advice = advice_of(problem)
    return str(problem).removesuffix(advice.format_map(OPTIONS)) + advice.format_map(options)


class StructureError(ValueError):
    """A circuit is not a valid SPN, or parameters do not fit it. Names the node.

    >>> jspn.build(jspn.Product([jspn.Bernoulli(0, 0.5), jspn.Bernoulli(0, 0.5)]))
    Traceback (most recent call last):
    jspn.errors.StructureError: ... is not decomposable: two of its children cover variable 0
    """


class DataError(ValueError):
    """Rows do not fit a circuit or a learner. Names the row and the column.

    >>> jspn.log_prob(circuit, params, [[0, 1], [0, 2]])
    Traceback (most recent call last):
    jspn.errors.DataError: row 1, column 1: 2 is outside the domain, which is 0 or 1
    """

    row: int | None = None  # counted from 0, if the error is about one row
    split: str | None = None  # "valid", if it is about the validation rows

    @classmethod
    def at(cls, row: int, column: str | None, message: str) -> "DataError":
        error = cls(f"row {row}{'' if column is None else ', ' + column}: {message}")
        error.row = int(row)
        return error

    @classmethod
    @contextmanager
    def within(cls, split: str) -> Iterator[None]:
        """Errors about rows that are raised in this block say which split the rows are from."""
        try:
            yield
        except DataError as error:
            error.split, error.args = split, (f"in {split}, {error}",)
            raise


class UnknownLabelError(DataError):
    """A cell has a label that its variable does not."""


class EmptyModelError(DataError, StructureError):
    """A model gives every row the value 0. That is a fault of the model, though it shows in the answer for a row."""

    def __init__(self, subject: str = "the model") -> None:
        super().__init__(subject)

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is no distribution: its root has log f(1) = -inf, so that no row at all is possible, "
            "as under a constraint that nothing obeys"
        )


class FormatError(ValueError):
    """A file cannot be read, or a format cannot hold a circuit. Names the file and the line.

    >>> _ = (folder / "cut.txt").write_text("##NODES##\\n0,BINNODE,0,0.5")
    >>> jspn.load(folder / "cut.txt")
    Traceback (most recent call last):
    jspn.errors.FormatError: ...cut.txt, line 2: ...
    """


class LimitError(FormatError, StructureError):
    """A size is past a limit. In a file that is a fault of format, and among nodes one of structure."""


class InvalidModelFileError(FormatError, StructureError):
    """A model file describes no valid circuit."""
