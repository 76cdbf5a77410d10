"""A leaf in SPFlow's text, such as ``Gaussian(length (cm)|mean=0.5;stdev=2)``."""

import math
import re
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import FormatError
from jspn.formats.migrations.spflow import has_placeholder_points
from jspn.leaves.base import TINY, Family, Leaf
from jspn.leaves.bernoulli import Bernoulli
from jspn.leaves.categorical import Categorical
from jspn.leaves.exponential import Exponential
from jspn.leaves.gamma import Gamma
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.geometric import Geometric
from jspn.leaves.histogram import Histogram
from jspn.leaves.lognormal import LogNormal
from jspn.leaves.poisson import Poisson
from jspn.leaves.uniform import Uniform
from jspn.model.inspect import Nodes
from jspn.variables.variable import MAX_DOMAIN

# The variable's name may hold any character. The parameters nest brackets twice: p=(np.float64(1.0),).
LEAF = re.compile(
    r"(?!SumNode\(|ProductNode\()(?P<family>[A-Za-z]\w*+)\((?P<variable>\s*+[^\n]{0,1000}?\s*+)\|(?=\s*+(?:\w++\s*+=|\[))"
    r"(?P<body>(?:[^()]++|\((?:[^()]++|\([^()]*+\))*+\))*+)\)"
)
MAX_TABLE_ENTRIES = 2**24  # that discrete histograms may become, in all
DISCRETE_TYPES = ("Type.BINARY", "Type.CATEGORICAL", "Type.ORDINAL", "Type.COUNT")
# SPFlow's names for the fields of each family, in order.
PARAMETERS: dict[type[Leaf], tuple[str, ...]] = {
    Bernoulli: ("p",),
    Categorical: ("p",),
    Gaussian: ("mean", "stdev"),
    LogNormal: ("mean", "stdev"),
    Gamma: ("alpha", "beta"),
    Poisson: ("mean",),
    Exponential: ("l",),
    Geometric: ("p",),
    Uniform: ("start", "end"),
    Histogram: ("0", "1"),  # given by position
}
FAMILIES = {family.__name__: family for family in PARAMETERS}


class WrittenLeaf(NamedTuple):
    variable: str
    leaf: Leaf
    is_on_points: bool = False  # a histogram of a discrete variable, whose bins start at its values

    def as_table(self) -> Leaf:
        """Each whole number gets the height of its bin, as in SPFlow, so the mass stays the same."""
        if not isinstance(self.leaf, Histogram):
            return self.leaf
        return Categorical(
            0, np.repeat([0, *self.leaf.densities], np.diff([0, *self.leaf.breaks]).astype(int)).tolist()
        )


def read_leaf(text: str) -> WrittenLeaf:
    match = LEAF.fullmatch(text)
    assert match is not None
    name, variable, given = match["family"], match["variable"].strip(), {}
    for position, part in enumerate(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match["body"]).split(";")):
        key, _, value = (piece.strip() for piece in part.rpartition("="))
        given[key or str(position)] = value
    if name == "Histogram":
        return WrittenLeaf(variable, *_histogram(given))
    if name == "Uniform":
        return WrittenLeaf(variable, *_uniform(given))
    if name == "CategoricalDictionary":
        return WrittenLeaf(variable, *_dictionary(given))
    if name == "Categorical":
        return WrittenLeaf(variable, Categorical(0, _numbers(given["p"])))
    if name not in FAMILIES:
        raise ValueError(f"jspn has no leaf family {name}")
    family: Any = FAMILIES[name]
    numbers = [float(given[key].strip("[]")) for key in PARAMETERS[family]]
    if family is Poisson and numbers == [0]:  # as SPFlow learns from zeros alone
        numbers = [TINY]
    return WrittenLeaf(variable, family(0, *numbers, *[1] * (family is Geometric)))


def _numbers(text: str) -> list[float]:
    if "..." in text:
        raise ValueError("NumPy cut this list short as SPFlow wrote it; raise the threshold of np.set_printoptions")
    if text[:1] + text[-1:] not in ("[]", "()", "{}"):
        raise ValueError(f"expected a list, but found {text[:40]!r}")
    return list(map(float, re.sub("[,:]", " ", text[1:-1]).split()))


def _histogram(given: dict[str, str]) -> tuple[Leaf, bool]:
    breaks, densities, points = _numbers(given["0"]), _numbers(given["1"]), _numbers(given.get("2", "[]"))
    is_on_points = bool(points) and points == breaks[:-1] and breaks[-1] == breaks[-2] + 1
    is_on_points = is_on_points and not has_placeholder_points(given, breaks, points)
    if len(breaks) == len(densities) + 1:  # SPFlow rounds to four decimals, which may close a bin
        is_open = np.diff(breaks) != 0
        breaks, densities = np.compress([True, *is_open], breaks).tolist(), np.compress(is_open, densities).tolist()
    return Histogram(0, breaks, densities), is_on_points


def _uniform(given: dict[str, str]) -> tuple[Leaf, bool]:
    start, end, is_discrete = float(given["start"]), float(given["end"]), given.get("type") in DISCRETE_TYPES
    density = None if given.get("density", "None") == "None" else float(given["density"])
    is_normalized = density is not None and math.isclose(density * (end - start), 1, rel_tol=1e-6)
    if is_discrete:  # the end is one of the values, unless the density says otherwise
        end += not is_normalized
        return Histogram(0, [start, end], [density or 1 / (end - start)]), True
    if density is None or is_normalized:
        return Uniform(0, start, end), False
    return Histogram(0, [start, end], [density]), False


def _dictionary(given: dict[str, str]) -> tuple[Leaf, bool]:
    """As a histogram with a bin of width 1 at each value."""
    numbers = _numbers(given["p"])
    chance_of = dict(zip(numbers[::2], numbers[1::2], strict=True))
    if not all(value.is_integer() for value in chance_of):
        raise ValueError("the values of a CategoricalDictionary must be whole numbers")
    breaks = sorted({*chance_of, *(value + 1 for value in chance_of)})
    return Histogram(0, breaks, [chance_of.get(value, 0) for value in breaks[:-1]]), True


def discrete_variables(leaves: list[WrittenLeaf], path: object) -> set[str]:
    """Those whose histograms become tables. All leaves of a variable must agree on that."""
    leaves_of, discrete, room = defaultdict(list), set(), float(MAX_TABLE_ENTRIES)
    for written in leaves:
        leaves_of[written.variable].append(written.leaf)
    for variable in dict.fromkeys(written.variable for written in leaves if written.is_on_points):
        breaks = [leaf.breaks for leaf in leaves_of[variable] if isinstance(leaf, Histogram)]
        others = [leaf for leaf in leaves_of[variable] if isinstance(leaf, Family) and not isinstance(leaf, Histogram)]
        are_codes = all(0 <= end <= MAX_DOMAIN and float(end).is_integer() for own in breaks for end in own)
        entries = sum(own[-1] for own in breaks)
        if are_codes and entries <= room and all(leaf.kind == "count" for leaf in others):
            discrete.add(variable)
            room -= entries
        else:
            warnings.warn(
                f"{path}: {variable} is discrete, but is read as a density, since tables hold only small whole numbers "
                "from 0. Its likelihoods are right; its draws and modes fall between its values.",
                stacklevel=5,
            )
    return discrete


def leaf_text(nodes: Nodes, node: int) -> str:
    leaf = nodes.dense_leaf(node)
    if type(leaf) not in PARAMETERS or isinstance(leaf, Uniform) or (isinstance(leaf, Geometric) and leaf.start != 1):
        raise FormatError(f"an SPFlow equation cannot hold node {node}, which is {leaf!r}")
    values = [np.asarray(value).tolist() for value in list(vars(leaf).values())[1:]]
    if isinstance(leaf, Histogram):
        centres = np.add(leaf.breaks[:-1], leaf.breaks[1:]) / 2
        body = ";".join(map(str, [*values, centres.tolist()]))
    else:
        body = ";".join(f"{key}={value}" for key, value in zip(PARAMETERS[type(leaf)], values, strict=False))
    return f"{type(leaf).__name__}(V{leaf.variable}|{body})"
