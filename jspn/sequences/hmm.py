"""Hidden Markov models: a chain of dense blocks, tied across positions."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.columns.bins import equal_bins
from jspn.columns.declarations import Declarations
from jspn.columns.kernel_smoothing import marginal_of
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData, training_data
from jspn.data.batch import Batch, Rows, as_batch
from jspn.data.checks import check_shape, row_weights
from jspn.data.variables import MAX_DOMAIN
from jspn.errors import DataError
from jspn.graph.size import Size
from jspn.model.builder import Builder, log
from jspn.model.params import Model
from jspn.settings import require_count
from jspn.tables.frames import is_frame
from jspn.tables.table import Table

ELSEWHERE = 0.05  # of a state's first leaf: the share that is of the whole column, not its own range of values


def hmm(
    train: Rows, num_states: int = 32, *, seed: int = 0, variables: Declarations = None, length: int | None = None
) -> Model:
    """An untrained hidden Markov model. `fit` with `cccp` is then Baum-Welch.

    Its names are ``"start"``, ``"transition"`` (from × to) and ``"emission"`` (state × symbol).
    Its `Params` fit the circuit of any ``length``.

    Args:
        train: A row is a sequence of numbers or labels, with NaN after its end and for any missing cell.
        num_states: Of the hidden variable.
        seed: For the start.
        variables: Declares the one emitted variable, as in `learn_spn`: a number of symbols, a kind,
            or a family such as `Poisson`. By default, whole numbers from 0 are symbols, and others real.
        length: By default that of the rows.

    >>> model = jspn.hmm([[0, 1, 2, np.nan], [2, 1, 0, 0]], num_states=5)
    >>> jspn.get_params(*model, "emission")["probs"].shape, model.circuit.num_parameters
    ((5, 3), 45)
    """
    require_count(1, num_states=num_states, **({} if length is None else {"length": length}))
    data, given_length = _emitted(train, variables)
    builder, rng, length = Builder(), np.random.default_rng(seed), length or given_length
    _size(data, int(num_states), int(length)).require("this hmm")

    def random_rows(count: int) -> np.ndarray:
        weights = rng.uniform(0.1, 1, (count, num_states))
        return log(weights / weights.sum(1, keepdims=True))

    start, transition, first = random_rows(1), random_rows(num_states), _emissions(builder, data, num_states, rng)
    builder.ties.name(first, names := [f"emission/{state}" for state in range(num_states)])
    builder.ties.pairs += names
    later = builder.copies(np.tile(first, (length - 1, 1)), np.arange(1, length)[:, None])
    emissions = np.vstack([first, later])

    # With one position there is no step to take, so each state passes to itself, which changes nothing.
    sums = builder.sums(emissions[-1] if length > 1 else np.repeat(first[:, None], num_states, 1), transition)
    builder.ties.name(sums, [f"transition/{state}" for state in range(num_states)])
    cases = sums
    if length > 1:  # from the end: products for each position but the last, then the sums over all but the first
        products = len(builder) + np.arange((length - 1) * num_states, dtype=np.int32).reshape(-1, num_states)
        following = np.vstack([sums, products[:-1] + products.size])
        cases = builder.products(np.stack([emissions[-2::-1], following], axis=-1))[-1]
        builder.copies(np.tile(sums, (length - 2, 1)), children=np.repeat(products[:-1], num_states, axis=0))
    builder.ties.name(root := builder.sums(cases, start)[0], ["start"])
    return builder.finish(root, [replace(data.variables[0], name=None)] * length)


def _size(data: TrainingData, num_states: int, length: int) -> Size:
    """The start, the first emissions and transitions, and their copies without weights, with a product for each."""
    first = Size.of_sums(1 + num_states, num_states) + data.size_of_leaves * num_states
    copies = (Size(nodes=1) + Size.of_products(1, 2)) * (length - 1) + Size(1, num_states) * max(length - 2, 0)
    return first + copies * num_states


def _emitted(train: Rows, declared: Declarations) -> tuple[TrainingData, int]:
    """All cells as one column, and the length of the rows."""
    x, weight = as_batch(train)
    cells = _as_cells(x)
    check_shape(cells.shape)
    weights = np.repeat(row_weights(weight, len(cells)), cells.shape[1])
    if isinstance(declared, list | tuple) and len(declared) == cells.shape[1] and len(set(declared)) == 1:
        declared = declared[0]  # as circuit.variables are
    column = cells.reshape(-1, 1)
    if declared is None and cells.dtype == object:
        declared = "categorical"
    elif declared is None:
        seen = cells[~np.isnan(cells)]
        are_symbols = len(seen) and ((seen >= 0) & (seen < MAX_DOMAIN) & (seen == np.floor(seen))).all()
        declared = max(int(seen.max()) + 1, 2) if are_symbols else "real"
    try:
        return training_data(Batch(column, weights), declared), cells.shape[1]
    except DataError as error:
        if error.row is None:
            raise
        row, position = divmod(error.row, cells.shape[1])
        raise DataError.at(row, f"position {position}", str(error).partition(": ")[2]) from None


def _as_cells(x: Any) -> np.ndarray:
    """Floats, or else objects."""
    x = x.to_frame() if isinstance(x, Table) else x
    if isinstance(x, list | tuple) and len({np.size(row) for row in x}) > 1:
        raise DataError("the sequences differ in length; pad the shorter ones with NaN, or labels with None")
    cells = np.asarray(x.to_numpy() if is_frame(x) else x)
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    cells = np.array(x.to_numpy() if is_frame(x) else x, object)
    return cells.astype(float) if all(cell is None or isinstance(cell, numbers.Real) for cell in cells.flat) else cells


def _emissions(builder: Builder, data: TrainingData, num_states: int, rng: np.random.Generator) -> np.ndarray:
    """Symbols get their frequencies with noise. For numbers, each state starts on a range of its own."""
    cells, size = data.x[:, 0], int(data.table_sizes[0])
    if data.is_nominal[0]:
        tables = rng.uniform(0.1, 1, (num_states, size))
        tables *= marginal_of(cells, data.weight, size)
        tables /= tables.sum(1, keepdims=True)
        return builder.tables(0, np.log(tables, out=tables))
    leaves, ranks = LeafFitter(data, 0.1), equal_bins(cells, data.weight, num_states)
    shares = ELSEWHERE / num_states * rng.uniform(0.5, 1.5, num_states)
    cases = (data.weight * ((ranks == state) + share) for state, share in enumerate(shares))
    if size:
        return builder.tables(0, leaves.log_tables(cells, np.array(list(cases)), 0))
    return np.array([builder.leaf(leaves.estimate(cells, case, 0)) for case in cases])
