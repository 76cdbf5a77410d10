"""A training table with its relations taken out, which is what the learners learn from."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.adaptive import MAX_BINS, NEGATIVE_MASS, NO_BREAKS, UNSEEN, fit_bins
from jspn.columns.declarations import Declarations, WithDefault, is_inferred
from jspn.columns.training_data import DescribedRows, TrainingData, described_rows
from jspn.data.batch import Batch, Rows, as_batch
from jspn.data.differences import Differences
from jspn.data.forms import Form
from jspn.data.relations import Function
from jspn.data.variables import Difference, Variable, names_of
from jspn.errors import DataError
from jspn.learning.held_out import validation_rows
from jspn.model.params import Model
from jspn.relations.choice import Chosen, Relations, chosen_relations
from jspn.relations.dependents import Dependent, with_dependents
from jspn.relations.functions import Lookup, lineage
from jspn.tables.rows import as_array_or_table
from jspn.tables.table import Table

IN_ARRAYS = "in this model's arrays"  # starts the warning that an array has differences, as the training array had not


class RelatedTable(NamedTuple):
    whole: TrainingData  # with differences in the place of their columns
    data: TrainingData  # and without the labels that are functions
    kept: list[int]  # the positions of those that `data` has
    dependents: list[Dependent]
    differences: Differences  # that tables go through; an array holds the variables already

    @classmethod
    def of(
        cls, train: Rows, declarations: Declarations, relations: Relations, max_bins: int = MAX_BINS
    ) -> "RelatedTable":
        return cls.of_rows(*described_columns(train, declarations), relations, max_bins)

    @classmethod
    def of_rows(
        cls, rows: DescribedRows, reused: dict[int, Variable], relations: Relations, max_bins: int
    ) -> "RelatedTable":
        """``reused`` has the differences of another model whose variables were declared."""
        chosen = chosen_relations(rows, relations, Differences.of(_with(rows.variables, reused)))
        variables = [replace(each, determinant=None) if each.determinant else each for each in rows.binned(max_bins)]
        variables = _with(_with_fitting_bins(rows, variables, chosen, max_bins), reused)
        if chosen.differences:
            variables = _with_differences(rows, variables, chosen, max_bins)
        differences = Differences.of(variables)
        if chosen.differences or reused:
            rows = rows._replace(x=differences.evidence(rows.x, may_leave_out=True))
        return cls(*_without_dependents(rows.as_data(variables), chosen), differences)

    def held_out(self, valid: Rows | None) -> Rows | None:
        """Validation rows, for the variables of `data`."""
        if valid is None or not (self.dependents or self.differences.at):
            return valid
        is_table = isinstance(as_array_or_table(as_batch(valid).x), Table)
        x, weight = validation_rows(valid, self.differences.columns if is_table else self.whole.variables)
        return Batch((self.differences.evidence(x, may_leave_out=True) if is_table else x)[:, self.kept], weight)

    @property
    def added_size(self) -> int:
        """At most what `completed` adds to `Circuit.size`."""
        return sum(8 * (len(each.labels) + len(each.marginal)) for each in self.dependents)

    def completed(self, model: Model) -> Model:
        """The model of all the variables, from one of `data`."""
        return with_dependents(model, self.whole.variables, self.kept, self.dependents) if self.dependents else model


def described_columns(train: Rows, declarations: Declarations) -> tuple[DescribedRows, dict[int, Variable]]:
    """A declared variable may be a difference. Then a table has its column, and the variable is set aside."""
    declared = WithDefault.of(declarations).declarations
    if isinstance(declared, list | tuple) and all(isinstance(each, Variable) for each in declared):
        differences, (x, weight) = Differences.of(declared), as_batch(train)
        if differences.at and isinstance(x := as_array_or_table(x), Table):
            rows = described_rows(Batch(x, weight), differences.columns)
            names = names_of(rows.variables)
            return rows, {names.index(each.replaced): declared[at] for at, each in differences.at.items()}
    return described_rows(train, declarations), {}


def _with(variables: Sequence[Variable], new: dict[int, Variable]) -> list[Variable]:
    return [new.get(index, each) for index, each in enumerate(variables)]


def _with_fitting_bins(rows: DescribedRows, variables: list[Variable], chosen: Chosen, max_bins: int) -> list[Variable]:
    """A number in a relation is adaptive, and a determinant's bins end wherever one of its labels changes."""
    breaks = dict.fromkeys([at for at in chosen.numbers if variables[at].bins is None], NO_BREAKS)
    for dependent, determinant in chosen.determinants.items():
        if determinant in chosen.numbers and is_inferred(rows.declared[determinant]):
            own = Lookup.of(rows.x[:, dependent], rows.x[:, determinant]).breaks
            breaks[determinant] = np.union1d(breaks.get(determinant, NO_BREAKS), own)
    fitted = {}
    for at, own in breaks.items():
        seen, step = ~np.isnan(rows.x[:, at]) & (rows.weight > 0), (variables[at].form or Form()).step
        bins = fit_bins(rows.x[seen, at].astype(float), rows.weight[seen], max_bins, UNSEEN, step, own)
        fitted[at] = replace(variables[at], bins=bins, offset=0.0)
    return _with(variables, fitted)


def _with_differences(rows: DescribedRows, variables: list[Variable], chosen: Chosen, max_bins: int) -> list[Variable]:
    """Differences read columns by name, so a column without one is named by its position."""
    columns = [
        each if each.name else replace(each, name=str(at), form=(each.form or Form())._replace(key=at))
        for at, each in enumerate(variables)
    ]
    x, new = np.asarray(rows.x, float), {}
    cells = Differences(tuple(columns), {}).cells(x)
    for at, (balances, rounding) in chosen.differences.items():
        difference, form = Difference(columns[at], balances, rounding), columns[at].form or Form()
        values = difference.of(cells)
        seen, unseen = ~np.isnan(values) & (rows.weight > 0), NEGATIVE_MASS if balances[0].is_exact else UNSEEN
        bins = fit_bins(values[seen], rows.weight[seen], max_bins, unseen, form.step)
        form = Form("duration" if form.is_temporal else form.meaning, step=form.step, unit=form.unit)
        scale = float(values[seen].std()) or 1.0
        new[at] = Variable(difference.name, "real", scale=scale, form=form, bins=bins, difference=difference)
    if not rows.is_table:
        held = ", ".join(f"column {at} is {each.name}" for at, each in new.items())
        warnings.warn(f"{IN_ARRAYS}, {held}; give it rows as a data frame, and use decode", stacklevel=5)
    return _with(columns, new)


def _without_dependents(
    data: TrainingData, chosen: Chosen
) -> tuple[TrainingData, TrainingData, list[int], list[Dependent]]:
    names, determinants = names_of(data.variables), {}
    for column, determinant in chosen.determinants.items():
        if Lookup.of(data.x[:, column], data.x[:, determinant]).conflict is None:
            determinants[column] = determinant
        elif chosen.is_listed:
            function = Function(names[column], names[determinant])
            raise DataError(f"a bin of {function.determinant!r} has two labels of {function}; declare it categorical")
    marked = {at: replace(data.variables[at], determinant=names[own]) for at, own in determinants.items()}
    variables, kept = tuple(_with(data.variables, marked)), [at for at in range(len(names)) if at not in marked]
    if not marked:
        return data, data, kept, []
    order = sorted(determinants, key=lambda column: -len(lineage(column, determinants)))
    dependents, rng = [Dependent.of(data, column, determinants[column]) for column in order], np.random.default_rng(0)
    for each in dependents:
        data.x[:, each.determinant] = each.passed_up(data, rng)
    own_variables, families = tuple(data.variables[at] for at in kept), tuple(data.families[at] for at in kept)
    reduced = data._replace(x=data.x[:, kept], variables=own_variables, families=families)
    return data._replace(variables=variables), reduced, kept, dependents
