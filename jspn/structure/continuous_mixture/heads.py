"""The last layer of a continuous mixture: from hidden units to leaves, and their likelihoods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.bins import varies
from jspn.columns.leaves import LeafFitter
from jspn.engine.distributions import each_cell
from jspn.engine.indexing import contract
from jspn.learning.rounds import centred
from jspn.leaves.base import Arrays, Family
from jspn.model.builder import Builder, stack_numbers
from jspn.model.params import default_float
from jspn.structure.chow_liu.forest import NO_PARENT, Forest

FIRST_SPREAD = 0.1  # of the outputs before training, so that components start near the fit to all rows
OWN_RATE = 0.3  # how fast a parent's effect learns to vary between components; more overfits wide tables


class TableHead:
    """Columns with one number of values. A column with a parent has a table for each of its values, or *cases*."""

    def __init__(self, columns: np.ndarray, forest: Forest, fitter: LeafFitter, own_rate: float) -> None:
        x, weight, size = fitter.data.x, fitter.data.weight, int(fitter.size[columns[0]])
        self.columns, self.parents, self.own_rate = columns, forest.parent[columns], own_rate
        self.num_cases = np.where(self.parents == NO_PARENT, 1, fitter.size[self.parents])
        self.cases, self.values = np.arange(self.num_cases.max()), np.arange(1, size)
        self.limit = np.log(20 * weight.sum() + 20)  # a value that was never seen stays possible
        logs = [
            fitter.log_tables(
                x[:, column], weight * (parent == NO_PARENT or x[:, parent] == self.cases[:, None]), column
            )
            for column, parent in zip(columns, self.parents, strict=True)
        ]
        table = np.stack([log.reshape(-1, size) for log in logs], axis=-1)
        self.start = table[:, 1:] - table[:, :1]  # (cases, values after 0, columns)
        row_cases = np.where(self.parents == NO_PARENT, 0, x[:, self.parents])
        self.case_shares = np.stack([weight @ (row_cases == case) for case in self.cases]) / weight.sum()

    def init(self, width: int, rng: np.random.Generator) -> Any:
        weights = {"matrix": _first_matrix(width, self.start.shape[1:], rng), "bias": np.zeros_like(self.start)}
        return weights | {"own": np.zeros((width, *self.start.shape))} if len(self.cases) > 1 else weights

    def decode(self, weights: Any, hidden: Array) -> Array:
        """Logits relative to the value 0: (points, cases, values, columns)."""
        matrix = weights["matrix"][:, None] + self.own_rate * weights.get("own", 0)
        logits = contract("kh,hcvn->kcvn", hidden, matrix) + (self.start.astype(hidden.dtype) + weights["bias"])[None]
        return jnp.clip(logits, -self.limit, self.limit)

    def log_likelihoods(self, logits: Array, x: Array) -> Array:
        """(rows, points), by two matrix products."""
        cells = x[:, self.columns][:, None]
        parents = jnp.where(self.parents[None] == NO_PARENT, 0, x[:, self.parents])[:, None]
        in_case = (parents == self.cases[None, :, None]) & ~jnp.isnan(cells)
        chosen = in_case[:, :, None] & (cells == self.values[None, :, None])[:, None]
        log_total = jnp.log(1 + jnp.exp(logits).sum(2))
        return _product(chosen, logits) - _product(in_case, log_total)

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
    return contract(
        "bf,kf->bk", features.reshape(len(features), -1).astype(matrix.dtype), matrix.reshape(len(matrix), -1)
    )


class FamilyHead:
    """Columns of one parametric family. The network moves each free parameter away from its fit to
    the whole column, in units of its Fisher information, so that no column's scale matters."""

    def __init__(self, columns: np.ndarray, family: type[Family], fitter: LeafFitter) -> None:
        data = fitter.data
        self.columns, self.family, self.variables = columns, family, [data.variables[column] for column in columns]
        fitted = [fitter.estimate(data.x[:, column], data.weight, column) for column in columns.tolist()]
        free, fixed = zip(*(leaf.pack(data.variables[leaf.variable]) for leaf in fitted), strict=True)
        self.free, self.fixed = stack_numbers(free, constant_values=-np.inf), stack_numbers(fixed, mode="edge")
        cells = centred(data)[:, columns].T
        share = ~np.isnan(cells) * varies(cells.T)[:, None] * data.weight
        share /= np.maximum(share.sum(1, keepdims=True), 1e-30)
        self.unit = {key: self._unit(key, cells, share) for key in self.free}

    def _unit(self, key: str, cells: np.ndarray, share: np.ndarray) -> np.ndarray:
        def two_estimates(p: Arrays, x: Array) -> tuple[Array, Array]:
            slope = jax.grad(lambda value: self.family.log_density(p | {key: value}, x))
            first, second = jax.jvp(slope, (p[key],), (jnp.ones_like(p[key]),))
            return first**2, -second

        p = jax.tree.map(lambda array: array.astype(default_float()), self.free | self.fixed)
        estimates = jax.jit(lambda p, cells: each_cell(two_estimates, p, cells))(p, cells)
        information = np.maximum(*(np.einsum("nr,nr...->n...", share, np.nan_to_num(each)) for each in estimates))
        return np.where(information > 0, np.maximum(information, 1e-300) ** -0.5, 0)

    def init(self, width: int, rng: np.random.Generator) -> Any:
        return {key: _first_matrix(width, unit.shape, rng) for key, unit in self.unit.items()}

    def decode(self, weights: Any, hidden: Array) -> Arrays:
        """All numbers of the leaves: (points, columns, …)."""

        def leaf(p: Arrays, unit: Arrays, move: Arrays) -> Arrays:
            p = p | {key: p[key] + unit[key] * move[key] for key in move}
            p = p | self.family.constrain(p)
            return p | self.family.normalize(p)

        p, unit = jax.tree.map(lambda array: array.astype(hidden.dtype), (self.free | self.fixed, self.unit))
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

    def nodes(self, p: Arrays, builder: Builder) -> dict[int, np.ndarray]:
        nodes, numbers = {}, {key: np.asarray(value, float) for key, value in p.items()}
        for index, (column, variable) in enumerate(zip(self.columns.tolist(), self.variables, strict=True)):
            points = zip(*(value[:, index].tolist() for value in numbers.values()), strict=True)
            leaves = (self.family.unpack(column, dict(zip(numbers, each, strict=True)), variable) for each in points)
            nodes[column] = np.array([[builder.leaf(leaf)] for leaf in leaves])
        return nodes
