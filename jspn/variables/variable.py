"""What a column holds."""

# ruff: noqa: RUF009 - the calls among the defaults make descriptors, which hold no state

import math
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field, fields
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from jspn.errors import DataError
from jspn.variables.bins import Bins
from jspn.variables.codec import Codec
from jspn.variables.difference import Difference
from jspn.variables.forms import Form
from jspn.variables.relations import Order

KINDS = ("binary", "categorical", "count", "real")
MAX_DOMAIN = 1_000_000
SHOWN = ("name", "kind", "size", "labels", "offset", "scale", "bins")
CODEC_FIELDS = frozenset(each.name for each in fields(Codec))

T = TypeVar("T")
# Marks an argument of `Variable` that is kept in its codec. To a type checker it is an attribute like any other.
if TYPE_CHECKING:
    InCodec = Annotated[T, "in the codec"]
else:
    InCodec = InitVar


class _FromCodec:
    """An attribute that is read from a variable's codec. The class itself has the default, as `dataclass` expects."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, variable: "Variable | None", owner: type) -> Any:
        return getattr(Codec() if variable is None else variable.codec, self.name)


_from_codec: Callable[[], Any] = _FromCodec  # which a type checker takes as the default of any field


@dataclass(frozen=True)
class Variable:
    """One column of a model: its name, its kind and its domain.

    Attributes:
        name: Matches the column of a DataFrame or table. ``None`` matches by position.
        kind: ``"binary"``, ``"categorical"``, ``"count"`` or ``"real"``.
        size: The values are 0, …, size − 1. ``None`` if the domain is not finite.
        labels: The label of each value, if values stand for labels.
        offset: Subtracted from a real column in float64, so that float32 keeps its digits.
            The locations in `Params` are relative to it.
        scale: The spread of a real column, to which the floor on variances is relative.
        form: What the column was, such as dates or amounts. The learners set it, so that cells come back so.
        bins: Of an adaptive column, whose leaves are tables over them. It takes any finite number, and its kind
            and size only describe those of training.
        channels: Set by `hmm`, whose variables are the steps of a sequence: the name of each channel of a step, or
            ``None`` for one without. It is empty if steps have no axis of channels.
        determinant: Set by the learners, for a label that is built into the circuit as a function of this column.
        difference: Set by the learners, for a variable such as ``end - start`` that has taken the place of a column.
        orders: Set by the learners: the loose orders, such as ``toll <= fare``, that have this column first on
            their greater side. `sample` rejects the rows that break one.
        codec: Keeps all of these but the name, the kind, the size and the scale.

    >>> jspn.Variable("colour", "categorical", labels=("red", "green", "blue")).size
    3
    """

    name: str | None = None
    kind: str = "binary"
    size: int | None = None
    labels: InCodec[tuple[Any, ...] | None] = _from_codec()
    offset: InCodec[float] = _from_codec()
    scale: float | None = None
    form: InCodec[Form | None] = _from_codec()
    bins: InCodec[Bins | None] = _from_codec()
    channels: InCodec[tuple[str | None, ...] | None] = _from_codec()
    determinant: InCodec[str | None] = _from_codec()
    difference: InCodec[Difference | None] = _from_codec()
    orders: InCodec[tuple[Order, ...]] = _from_codec()
    codec: Codec = field(init=False)

    def __post_init__(self, labels: Sequence[Any] | None, *others: Any) -> None:  # type: ignore[override]
        object.__setattr__(self, "codec", Codec(None if labels is None else tuple(labels), *others))
        where = "a variable" if self.name is None else f"variable {self.name!r}"
        if self.kind not in KINDS:
            raise DataError(f"{where} has the kind {self.kind!r}; use one of {', '.join(KINDS)}")
        if self.labels is not None and (not self.is_table or len(set(self.labels)) != len(self.labels)):
            raise DataError(f"{where}: labels must differ, and need a binary or categorical kind")
        if self.size is None and self.kind == "binary":
            object.__setattr__(self, "size", 2)
        if self.size is None and self.labels is not None:
            object.__setattr__(self, "size", len(self.labels))
        if self.size is not None:
            fits = {"binary": self.size == 2, "real": False}.get(self.kind, 0 < self.size <= MAX_DOMAIN)
            if not fits or (self.labels is not None and len(self.labels) != self.size):
                raise DataError(f"{where} is {self.kind}, and cannot have {self.size} values")
        if not math.isfinite(self.offset) or (self.offset and self.kind != "real"):
            raise DataError(f"{where} is {self.kind}, and cannot have the offset {self.offset}")
        if self.bins is not None and (self.labels is not None or self.offset):
            raise DataError(f"{where} has bins, and so neither labels nor an offset")
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise DataError(f"{where} needs a positive scale, not {self.scale}")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the codec's fields beside the other attributes, and so does not depend on how they are kept."""
        attributes = {name: value for name, value in vars(self).items() if name != "codec"}
        return attributes | vars(self.codec)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A subclass may have attributes of its own, which are kept too."""
        of_codec = {name: value for name, value in attributes.items() if name in CODEC_FIELDS}
        others = {name: value for name, value in attributes.items() if name not in CODEC_FIELDS}
        vars(self).update(others, codec=Codec(**of_codec))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in SHOWN)
        return f"{type(self).__qualname__}({arguments})"

    @property
    def is_table(self) -> bool:
        """Whether its leaves are tables, with one entry a value."""
        return self.kind in ("binary", "categorical") and self.codec.codebook is None

    @property
    def coded(self) -> "Variable":
        """The variable as leaves see it: if it has a codebook, its values are the codes."""
        codebook = self.codec.codebook
        return self if codebook is None else Variable(self.name, "categorical", codebook.size)

    @property
    def domain(self) -> str:
        """The domain in words."""
        if self.kind == "real" or self.codec.codebook is not None:
            return "the finite numbers"
        if self.size is None:
            return "the whole numbers from 0"
        return {1: "only 0", 2: "0 or 1"}.get(self.size, f"the whole numbers from 0 to {self.size - 1}")

    @property
    def values_in_words(self) -> str:
        """What the numbers stand for, or the first labels, or else the domain."""
        return self.codec.in_words or self.domain


def bins_of(variable: Variable) -> Bins:
    """The bins of a variable that is known to be adaptive."""
    assert variable.bins is not None
    return variable.bins


def column_name(index: int, name: str | None) -> str:
    return f"column {index}" if name is None else f"column {name!r}"


def names_of(variables: Sequence[Variable]) -> list[str]:
    """A variable without a name goes by its position."""
    return [variable.name or str(index) for index, variable in enumerate(variables)]
