"""The last layer of a continuous mixture: from hidden units to leaves, and their likelihoods."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.discretization import varies
from jspn.columns.leaves import LeafFitter
from jspn.engine.distributions import each_cell
from jspn.engine.indexing import contract
from jspn.learning.rounds import centred
from jspn.leaves.base import Arrays, Family
from jspn.model.builder import Builder, stack_numbers
from jspn.model.params import default_float
from jspn.structure.chow_liu.forest import NO_PARENT, Forest
from jspn.variables.variable import Variable

FIRST_SPREAD = 0.1  # of the outputs before training, so that components start near the fit to all rows
OWN_RATE = 0.3  # how fast a parent's effect learns to vary between components; more overfits wide tables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableHead:
    """Columns with one number of values. A column with a parent has a table for each of its values, or *cases*."""

    columns: np.ndarray
    parents: np.ndarray
    num_cases: np.ndarray  # of each column
    start: np.ndarray  # the logits of the fit to all rows: (cases, values after 0, columns)
    case_shares: np.ndarray  # (cases, columns)
    limit: float  # of a logit, so that a value that was never seen stays possible
    own_rate: float
    is_complete: bool = field(metadata={"static": True})  # whether it will meet no missing cell

    @classmethod
    def of(
        cls, columns: np.ndarray, forest: Forest, fitter: LeafFitter, own_rate: float, is_complete: bool
    ) -> "TableHead":
        x, weight, parents = fitter.data.x, fitter.data.weight, forest.parent[columns]
        num_cases = forest.num_cases(fitter.size)[columns]
        cases, row_cases = np.arange(num_cases.max()), np.where(parents == NO_PARENT, 0, x[:, parents])
        logs = [
            fitter.log_tables(x[:, column], weight * (own_cases == cases[:, None]), column)
            for column, own_cases in zip(columns, row_cases.T, strict=True)
        ]
        table = np.stack(logs, axis=-1)
        case_shares = np.stack([weight @ (row_cases == case) for case in cases]) / weight.sum()
        start, limit = table[:, 1:] - table[:, :1], float(np.log(20 * weight.sum() + 20))
        return cls(columns, parents, num_cases, start, case_shares, limit, float(own_rate), is_complete)

    def init(self, width: int, rng: np.random.Generator) -> Any:
        weights = {"matrix": _first_matrix(width, self.start.shape[1:], rng), "bias": np.zeros_like(self.start)}
        return weights | {"own": np.zeros((width, *self.start.shape))} if len(self.start) > 1 else weights

    def decode(self, weights: Any, hidden: Array) -> Array:
        """Logits relative to the value 0: (points, cases, values, columns)."""
        matrix = weights["matrix"][:, None] + self.own_rate * weights.get("own", 0)
        logits = contract("kh,hcvn->kcvn", hidden, matrix) + (self.start.astype(hidden.dtype) + weights["bias"])[None]
        return jnp.clip(logits, -self.limit, self.limit)

    def log_likelihoods(self, logits: Array, x: Array) -> Array:
        """(rows, points), by two matrix products."""
        cases, values = np.arange(logits.shape[1]), 1 + np.arange(logits.shape[2])
        cells = x[:, self.columns][:, None]
        parents = jnp.where(self.parents[None] == NO_PARENT, 0, x[:, self.parents])[:, None]
        in_case = (parents == cases[None, :, None]) & ~jnp.isnan(cells)
        chosen = in_case[:, :, None] & (cells == values[None, :, None])[:, None]
        log_total = jnp.log(1 + jnp.exp(logits).sum(2))
        if not self.is_complete:
            return _product(chosen, logits) - _product(in_case, log_total)
        # Every cell is in one case, so the first case needs no matrix product.
        of_first, beyond_first = log_total[:, 0].sum(1)[None], log_total[:, 1:] - log_total[:, :1]
        return _product(chosen, logits) - _product(in_case[:, 1:], beyond_first) - of_first

    def positions(self, weights: Any, hidden: Array) -> Array:
        """The roots of the probabilities, whose distances are Hellinger's."""
        tables = jax.nn.softmax(jnp.pad(self.decode(weights, hidden), [(0, 0), (0, 0), (1, 0), (0, 0)]), axis=2)
        return jnp.sqrt(tables * self.case_shares[None, :, None].astype(hidden.dtype)).reshape(len(hidden), -1)

    def log_tables(self, logits: Array) -> dict[int, np.ndarray]:
        table = np.pad(np.asarray(logits, float), [(0, 0), (0, 0), (1, 0), (0, 0)])
        table -= np.log(np.exp(table).sum(2, keepdims=True))
        return {int(column): table[:, : self.num_cases[i], :, i] for i, column in enumerate(self.columns)}


def _first_matrix(width: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.normal(0, FIRST_SPREAD / np.sqrt(width), (width, *shape))


def _product(features: Array, matrix: Array) -> Array:
    return contract("bf,kf->bk", jax.lax.collapse(features, 1).astype(matrix.dtype), jax.lax.collapse(matrix, 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyHead:
    """Columns of one parametric family. The network moves each free parameter away from its fit to
    the whole column, in units of its Fisher information, so that no column's scale matters."""

    columns: np.ndarray
    start: dict[str, np.ndarray]  # the free and the fixed numbers of that fit
    unit: dict[str, np.ndarray]  # of each free one
    family: type[Family] = field(metadata={"static": True})

    @classmethod
    def of(cls, columns: np.ndarray, family: type[Family], fitter: LeafFitter) -> "FamilyHead":
        data = fitter.data
        fitted = [fitter.estimate(data.x[:, column], data.weight, column) for column in columns.tolist()]
        free, fixed = zip(*(leaf.pack(data.variables[leaf.variable]) for leaf in fitted), strict=True)
        start = stack_numbers(free, constant_values=-np.inf) | stack_numbers(fixed, mode="edge")
        cells = centred(data)[:, columns].T
        share = ~np.isnan(cells) * varies(cells.T)[:, None] * data.weight
        share /= np.maximum(share.sum(1, keepdims=True), 1e-30)
        return cls(columns, start, {key: _unit(family, start, key, cells, share) for key in free[0]}, family)

    def init(self, width: int, rng: np.random.Generator) -> Any:
        return {key: _first_matrix(width, unit.shape, rng) for key, unit in self.unit.items()}

    def decode(self, weights: Any, hidden: Array) -> Arrays:
        """All numbers of the leaves: (points, columns, …)."""

        def leaf(p: Arrays, unit: Arrays, move: Arrays) -> Arrays:
            p = p | {key: p[key] + unit[key] * move[key] for key in move}
            p = p | self.family.constrain(p)
            return p | self.family.normalize(p)

        p, unit = jax.tree.map(lambda array: array.astype(hidden.dtype), (self.start, self.unit))
        moves = {key: contract("kh,h...->k...", hidden, matrix) for key, matrix in weights.items()}
        return jax.vmap(lambda move: jax.vmap(leaf)(p, unit, move), axis_size=len(hidden))(moves)

    def positions(self, weights: Any, hidden: Array) -> Array:
        """A small move in units of Fisher information is twice its Hellinger distance."""
        moves = [contract("kh,hn->kn", hidden, matrix.reshape(len(matrix), -1)) for matrix in weights.values()]
        return jnp.concatenate([hidden[:, :0], *moves], axis=1) / 2

    def log_likelihoods(self, p: Arrays, x: Array) -> Array:
        """(rows, points), a column at a time, so that the values stay in the cache."""

        @jax.checkpoint
        def add(total: Array, column: tuple[Arrays, Array]) -> tuple[Array, None]:
            p, cells = column
            of_points = jax.vmap(self.family.log_density, (0, None))
            values = jax.vmap(of_points, (None, 0))(p, jnp.where(jnp.isnan(cells), 1, cells))
            return total + jnp.where(jnp.isnan(cells)[:, None], 0, values), None

        columns = jax.tree.map(lambda array: array.swapaxes(0, 1), (p, x[:, self.columns]))
        points = len(next(iter(p.values())))
        return jax.lax.scan(add, jnp.zeros((len(x), points), x.dtype), columns)[0]

    def nodes(self, p: Arrays, builder: Builder, variables: Sequence[Variable]) -> dict[int, np.ndarray]:
        nodes, numbers = {}, {key: np.asarray(value, float) for key, value in p.items()}
        for index, column in enumerate(self.columns.tolist()):
            variable = variables[column]
            points = zip(*(value[:, index].tolist() for value in numbers.values()), strict=True)
            leaves = (self.family.unpack(column, dict(zip(numbers, each, strict=True)), variable) for each in points)
            nodes[column] = np.array([[builder.leaf(leaf)] for leaf in leaves])
        return nodes


def _unit(
    family: type[Family], numbers: dict[str, np.ndarray], key: str, cells: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """For each column, the step in one free parameter that has a Fisher information of 1."""

    def two_estimates(p: Arrays, x: Array) -> tuple[Array, Array]:
        slope = jax.grad(lambda value: family.log_density(p | {key: value}, x))
        first, second = jax.jvp(slope, (p[key],), (jnp.ones_like(p[key]),))
        return first**2, -second

    p = jax.tree.map(lambda array: array.astype(default_float()), numbers)
    estimates = jax.jit(lambda p, cells: each_cell(two_estimates, p, cells))(p, cells)
    information = np.maximum(*(np.einsum("nr,nr...->n...", share, np.nan_to_num(each)) for each in estimates))
    return np.where(information > 0, np.maximum(information, 1e-300) ** -0.5, 0)
