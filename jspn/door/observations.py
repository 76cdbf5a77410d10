"""The way in: from whatever a user passes to `Evidence`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jspn.arrays import AnyArray, array_module
from jspn.data.axes import common_leading_axes, errors_on_axes, flattened
from jspn.data.batch import RowSource, Soft, as_batch
from jspn.data.evidence import Evidence
from jspn.data.schema import Schema
from jspn.door.checks import check_not_empty, encode_cells, flat_weights, row_weights
from jspn.door.rows import as_rows, batches_of
from jspn.door.soft import shaped_log_likelihoods, with_soft_evidence
from jspn.model.params import default_float

MAX_PART_ROWS = 2**13


class Observations(NamedTuple):
    """Rows as the user gave them, but as numbers and on one axis. No cell is read yet, so they may lie on a disk."""

    cells: AnyArray  # (rows, variables)
    weight: AnyArray | None
    log_likelihoods: AnyArray | None  # (rows, variables, values)
    leading: tuple[int, ...]  # the axes that the rows were given on
    draws: AnyArray | None = None  # (rows, draws): if the rows are conditions for samples, the number of each sample

    @classmethod
    def of(cls, rows: "RowSource | Observations | None", schema: Schema) -> "Observations":
        """``None`` is the one row of which nothing is known."""
        if isinstance(rows, Observations):
            return rows
        (x, weight), logs = as_batch(rows), None
        if isinstance(x, Soft):
            x, logs = x.cells, shaped_log_likelihoods(schema, x.log_likelihoods)
        cells = np.full(len(schema), np.nan) if x is None else as_rows(x, schema.variables)
        leading = cells.shape[:-1]
        if logs is not None:
            leading = common_leading_axes(log_likelihoods=logs.shape[:-2], cells=leading)
            cells = array_module(cells).broadcast_to(cells, (*leading, len(schema)))
            logs = flattened(array_module(logs).broadcast_to(logs, (*leading, *logs.shape[-2:])), 2)
        return cls(flattened(cells), flat_weights(weight, leading), logs, leading)

    @property
    def num_answers(self) -> int:
        """The number of rows in the `evidence`, which repeats a row for each of its draws."""
        return len(self.cells) if self.draws is None else self.draws.size

    def unweighted(self) -> "Observations":
        """The same rows without their weights, of which a query takes no account."""
        return self if self.weight is None else self._replace(weight=None)

    def only(self, chosen: np.ndarray) -> "Observations":
        """The rows at these positions, on one axis and without weights."""
        log_likelihoods = None if self.log_likelihoods is None else self.log_likelihoods[chosen]
        return Observations(self.cells[chosen], None, log_likelihoods, chosen.shape)

    def on_leading_axes(self, answer: AnyArray) -> AnyArray:
        """An answer for each row, on the axes that the rows were given on."""
        return answer if len(self.leading) == 1 else answer.reshape((*self.leading, *answer.shape[1:]))

    def evidence(self, schema: Schema, part: slice = slice(None), first_row: int = 0) -> Evidence:
        """A part of the rows, checked as far as it is concrete. Errors count its rows from ``first_row``."""
        real, cells = default_float(), self.cells[part]
        if self.weight is None:
            weight = np.ones(len(cells)) if isinstance(cells, np.ndarray) else jnp.ones(cells.shape[0], real)
        else:
            weight = row_weights(self.weight, self.cells.shape[0], part, first_row)
        codes, log_factors = encode_cells(schema, cells, real, None if self.weight is None else weight, first_row)
        evidence = Evidence(codes, weight, log_factors)
        if self.log_likelihoods is not None:
            evidence = with_soft_evidence(schema, evidence, cells, self.log_likelihoods[part], real, first_row)
        return evidence if self.draws is None else _for_draws(evidence, self.draws[part])

    def in_parts(self, schema: Schema, size: int, first_row: int = 0) -> Iterator[Evidence]:
        """The `evidence` of concrete rows, for about ``size`` answers at a time."""
        num_rows = size if self.draws is None else max(size // self.draws.shape[1], 1)
        for start in range(0, len(self.cells), num_rows):
            yield self.evidence(schema, slice(start, start + num_rows), first_row + start)


def _for_draws(evidence: Evidence, draws: AnyArray) -> Evidence:
    """Repeats each row once for each of its draws, in a run."""
    repeated = evidence.map_rows(lambda array: array_module(array, draws).repeat(array, draws.shape[1], 0))
    return replace(repeated, number=draws.reshape(-1))


def as_evidence(rows: RowSource | Observations | None, schema: Schema) -> Evidence:
    """All rows at once. A `Batch` of `Evidence` is what `fit` gives an optimizer if plain cells would not do."""
    x, weight = as_batch(rows)
    if isinstance(x, Evidence):
        return x if weight is None else replace(x, weight=weight)
    observations = Observations.of(rows, schema)
    with errors_on_axes(observations.leading):
        return observations.evidence(schema)


def streamed_evidence(data: RowSource | None, schema: Schema, part_bytes: int) -> Iterator[Evidence]:
    """The rows of all batches in order, in parts of about this size. Errors count rows from the first batch."""
    first_row, total_weight = 0, 0.0
    for batch in batches_of(data, schema.variables):
        observations = Observations.of(batch, schema)
        size = max(part_bytes // schema.row_bytes(observations.log_likelihoods is not None), 1)
        for part in observations.in_parts(schema, min(size, MAX_PART_ROWS), first_row):
            yield part
            first_row, total_weight = first_row + part.num_rows, total_weight + float(part.weight.sum())
    check_not_empty(first_row, total_weight)
