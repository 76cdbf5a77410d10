"""The network polynomial written out, and maximum likelihood as a signomial program."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jspn.data.batch import Rows
from jspn.door.asking import check
from jspn.door.observations import as_evidence
from jspn.door.rows import as_rows
from jspn.engine.distributions import Leaves
from jspn.errors import DataError, StructureError
from jspn.graph.dag import INDICATOR, SUM, TABLE
from jspn.graph.size import require_memory
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Params
from jspn.model.sharing.shared_weights import NO_FACTOR
from jspn.runtime.programs import program_of

MAX_MONOMIALS = 100_000
MONOMIAL_BYTES = 64  # without its symbols


class Monomial(NamedTuple):
    coefficient: float = 1.0
    weights: tuple[int, ...] = ()  # positions in log_weights
    factors: tuple[str, ...] = ()  # indicators and densities that are left as symbols

    def times(self, other: "Monomial") -> "Monomial":
        return Monomial(
            self.coefficient * other.coefficient, self.weights + other.weights, self.factors + other.factors
        )

    def __str__(self) -> str:
        symbols = [*(f"w{index}" for index in sorted(self.weights)), *self.factors]
        return "·".join([f"{self.coefficient:.4g}"] * (self.coefficient != 1 or not symbols) + symbols)


class Posynomial(NamedTuple):
    """A sum of monomials in the weights w = exp(``log_weights``). Print it, or call it on weights.

    Attributes:
        monomials: Each with a ``coefficient``, the positions of its ``weights``, and symbolic ``factors``.

    >>> print(f"{jspn.posynomial(circuit, params, [1, 1])(np.exp(params.log_weights)):.2f}")
    0.41
    """

    monomials: tuple[Monomial, ...]

    def __call__(self, weights: Any) -> Any:
        """Its value, with symbolic factors at 1."""
        return sum(each.coefficient * math.prod(weights[index] for index in each.weights) for each in self.monomials)

    def __str__(self) -> str:
        return " + ".join(map(str, self.monomials)) or "0"


class SignomialProgram(NamedTuple):
    """Minimise −z subject to z·f(1 | w) − f(x | w) ≤ 0, w > 0 and z > 0.

    Attributes:
        value: f(x | w).
        partition: f(1 | w).

    >>> program = jspn.signomial_program(circuit, params, [1, 1])
    >>> [bool(program.constraint(np.exp(params.log_weights), z) <= 0) for z in (0.40, 0.42)]
    [True, False]
    """

    value: Posynomial
    partition: Posynomial

    def constraint(self, weights: Any, z: Any) -> Any:
        """The signomial that must not be positive."""
        return z * self.partition(weights) - self.value(weights)

    def __str__(self) -> str:
        return f"minimize    -z\nsubject to  z·({self.partition}) - ({self.value}) ≤ 0\n            w > 0, z > 0"


def posynomial(circuit: Circuit, params: Params, x: Rows | None = None) -> Posynomial:
    """f(x | w) of a small circuit, with a monomial for each induced tree.

    Tables are written out as sums over indicators, as in the paper. Without a row ``x``, the
    indicators and densities stay symbols. With one, they become coefficients, and ``params``
    supplies the parametric leaves. The indicators of an adaptive column are those of its bins.

    >>> print(jspn.posynomial(*jspn.build(jspn.Bernoulli(0, 0.3))))
    w0·[X0 = 0] + w1·[X0 = 1]
    >>> print(jspn.posynomial(circuit, params, [1, 0]))
    w1·w2·w8 + w5·w6·w9
    """
    check(circuit, params)
    graph, nodes = circuit.graph, Nodes(circuit, params)
    cells, densities, factor = (None, {}, 1.0) if x is None else _at_row(circuit, params, x)

    def indicator(variable: int, value: int) -> list[Monomial]:
        if cells is None:
            return [Monomial(factors=(f"[{circuit.variables[variable].name or f'X{variable}'} = {value}]",))]
        return [Monomial()] if np.isnan(cells[variable]) or cells[variable] == value else []

    _require_size(circuit, cells, densities)
    terms: list[list[Monomial]] = []
    for node, (kind, variable) in enumerate(zip(graph.kind.tolist(), graph.variable.tolist(), strict=True)):
        parts = [terms[child] for child in graph.children_of(node)]
        if kind == TABLE:
            parts = [indicator(variable, value) for value in range(circuit.argument[node])]
        if kind in (SUM, TABLE):
            factors = circuit.factors_of(circuit.weights_of(np.array([node])))
            weights = [Monomial(weights=tuple(own[own != NO_FACTOR].tolist())) for own in factors]
            terms.append([weight.times(each) for weight, part in zip(weights, parts, strict=True) for each in part])
        elif kind == INDICATOR:
            terms.append(indicator(variable, int(circuit.argument[node])))
        elif graph.is_leaf[node]:
            symbol = "{1}[{0}]".format(*nodes.caption(node).rsplit("\n", 1))
            terms.append(
                [Monomial(factors=(symbol,))] if x is None else [Monomial(densities[node])] * (densities[node] > 0)
            )
        else:
            terms.append([functools.reduce(Monomial.times, choice) for choice in itertools.product(*parts)])
    return Posynomial(tuple(Monomial(factor).times(term) for term in terms[-1]))


def signomial_program(circuit: Circuit, params: Params, x: Rows) -> SignomialProgram:
    """The paper's Proposition 1 for one row: its optimal z is the largest likelihood of that row.

    >>> print(jspn.signomial_program(*jspn.build(jspn.Bernoulli(0, 0.3)), [1]))
    minimize    -z
    subject to  z·(w0 + w1) - (w1) ≤ 0
                w > 0, z > 0
    """
    return SignomialProgram(
        posynomial(circuit, params, x), posynomial(circuit, params, np.full(circuit.num_variables, np.nan))
    )


def _require_size(circuit: Circuit, cells: np.ndarray | None, densities: dict[int, float]) -> None:
    """Counts the monomials of every node, and the symbols of its shortest."""
    graph, argument = circuit.graph, circuit.argument
    cell = np.full(len(graph), np.nan) if cells is None else cells[graph.variable]
    is_table, is_unknown = graph.kind == TABLE, np.isnan(cell)
    of_tables, of_indicators = np.where(is_unknown, argument, cell < argument), is_unknown | (cell == argument)
    counts = np.where(is_table, of_tables, np.where(graph.kind == INDICATOR, of_indicators, 1)).tolist()
    for node, density in densities.items():
        counts[node] = int(density > 0)
    symbols = (is_table + (cells is None)).astype(int).tolist()
    for node in range(len(graph)):
        if children := graph.children_of(node).tolist():
            is_sum = graph.kind[node] == SUM
            counts[node] = (sum if is_sum else math.prod)(counts[child] for child in children)
            lengths = [symbols[child] for child in children]
            symbols[node] = 1 + min(lengths) if is_sum else sum(lengths)
        if counts[node] > MAX_MONOMIALS:
            raise StructureError(f"node {node} has over {MAX_MONOMIALS:,} monomials; induced_trees lists them lazily")
    num_bytes = sum(count * (MONOMIAL_BYTES + 8 * length) for count, length in zip(counts, symbols, strict=True))
    require_memory(f"writing out the {sum(counts):,} monomials of all nodes", num_bytes)


def _at_row(circuit: Circuit, params: Params, x: Rows) -> tuple[np.ndarray, dict[int, float], float]:
    """The row's cells, the value of each parametric leaf there, and p(values | codes) of its adaptive columns."""
    rows = as_evidence(as_rows(x, circuit.variables), circuit.schema)
    if rows.num_rows != 1:
        raise DataError(f"a posynomial is written for one row, not {rows.num_rows}")
    leaves, densities = Leaves.of(program_of(circuit), params), dict[int, float]()
    cells = rows.as_floats(leaves.dtype)
    for index, layer in enumerate(leaves.program.families):
        values = np.exp(np.asarray(leaves.family_values(layer, cells.T)[:, 0], float))
        densities |= dict(zip(circuit.nodes_of(index).tolist(), values.tolist(), strict=True))
    return np.asarray(cells[0]), densities, 1.0 if rows.log_factors is None else math.exp(rows.log_factors.sum())
