"""What the readers of text formats share: lines, places and names."""

from collections.abc import Iterator
from contextlib import contextmanager

from jspn.errors import FormatError, StructureError
from jspn.graph.size import require_memory
from jspn.model.builder import Builder
from jspn.model.from_leaves import Declared
from jspn.model.params import Model
from jspn.storage.contents import PathLike, read_bytes
from jspn.storage.text_encoding import decode_text

MAX_NESTING = 100_000
MAX_TOTAL_VALUES = 10_000_000  # over the domains of all variables
LINE_BYTES = 8  # even of a blank one


class Source:
    """A file's text, and the line that is being read."""

    def __init__(self, path: object, text: str, encoding: str | None = None) -> None:
        self.path, self.line = path, 1
        self.encoding = encoding  # which the user named; it also holds for the files that this one refers to
        self.text = text.replace("\r\n", "\n").replace("\r", "\n")

    @classmethod
    def of_file(cls, path: PathLike, encoding: str | None) -> "Source":
        return cls(path, decode_text(path, read_bytes(path), encoding), encoding)

    def require_few_values(self, count: int) -> None:
        """Raises an error if ``count``, the sum of the sizes of all domains, is past the limit."""
        if count > MAX_TOTAL_VALUES:
            raise self.error(f"the variables have {count:,} values in all, and the limit is {MAX_TOTAL_VALUES:,}")

    def lines(self) -> Iterator[str]:
        """The lines that are not blank, stripped."""
        count = self.text.count("\n")
        require_memory(f"{self.path}, with its {count:,} lines,", 2 * len(self.text) + LINE_BYTES * count)
        for number, line in enumerate(self.text.split("\n"), 1):
            if line := line.strip():
                self.line = number
                yield line

    @property
    def ends_abruptly(self) -> bool:
        """Whether the last number may have been cut short."""
        return not self.text[-1:].isspace()

    def error(self, message: str, line: int | None = None) -> FormatError:
        return FormatError(f"{self.path}, line {line or self.line}: {message}")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Gives whatever goes wrong in parsing the current line as its place."""
        try:
            yield
        except FormatError:
            raise
        except StructureError as error:
            raise type(error)(f"{self.path}, line {self.line}: {error}") from None
        except KeyError as error:
            raise self.error(f"{error} is needed here, but is not defined") from None
        except (IndexError, StopIteration):
            raise self.error("something is missing; is the file truncated?") from None
        except (ValueError, OverflowError, TypeError) as error:
            raise self.error(str(error)[:300]) from None

    def finish(self, builder: Builder, root: int, line_of: dict[int, int], variables: Declared | None = None) -> Model:
        """``line_of`` has the line of each node of the builder, or of a node shortly after it."""

        def name(node: int) -> str:
            return f"the node on line {line_of.get(min((n for n in line_of if n >= node), default=-1), self.line)}"

        try:
            return builder.finish(root, variables, name)
        except StructureError as error:
            raise type(error)(f"{self.path}: {error}") from None


def expect_fields(fields: list[str], count: int) -> None:
    if len(fields) != count:
        raise ValueError(
            f"expected {count} fields, but found {len(fields)}" + "; is the file truncated?" * (len(fields) < count)
        )
