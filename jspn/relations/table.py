"""A training table with its relations taken out, which is what the learners learn from."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.adaptive import MAX_BINS, NEGATIVE_MASS, NO_BREAKS, UNSEEN, fit_bins
from jspn.columns.declarations import Declarations, WithDefault, is_inferred
from jspn.columns.training_data import DescribedRows, TrainingData, described_rows
from jspn.data.batch import Batch, Rows, as_batch
from jspn.door.rows import as_array_or_table
from jspn.errors import DataError
from jspn.learning.held_out import validation_rows
from jspn.model.params import Model
from jspn.relations.choice import Chosen, Relations, chosen_relations
from jspn.relations.dependents import Dependent, with_dependents
from jspn.relations.functions import Lookup, lineage
from jspn.relations.gaps import SplitBins
from jspn.relations.stand_ins import variables_with_stand_ins
from jspn.tables.table import Table
from jspn.variables.difference import Difference
from jspn.variables.differences import Differences, orders_of
from jspn.variables.forms import Form
from jspn.variables.relations import Balance, Function, Order
from jspn.variables.variable import Variable, bins_of, names_of

IN_ARRAYS = "in this model's arrays"  # starts the warning that an array has differences, as the training array had not


class RelatedTable(NamedTuple):
    whole: TrainingData  # with differences in the place of their columns
    data: TrainingData  # and without the labels that are functions
    kept: list[int]  # the positions of those that `data` has
    dependents: list[Dependent]
    splits: dict[int, SplitBins]  # by the position of each numeric determinant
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
        variables = _with_orders(variables, rows, chosen)
        differences, x = Differences.of(variables), rows.x
        if chosen.differences or reused:
            names = names_of(variables)
            x = variables_with_stand_ins(
                differences, x, {names[at] for pair in chosen.determinants.items() for at in pair}
            )
        whole, data, kept, dependents = _without_dependents(rows._replace(x=x).as_data(variables), chosen)
        return cls(whole, data, kept, dependents, _split_bins(rows, whole, kept, dependents), differences)

    def held_out(self, valid: Rows | None) -> Rows | None:
        """Validation rows, for the variables of `data`."""
        if valid is None or not (self.dependents or self.differences.at):
            return valid
        is_table = isinstance(as_array_or_table(as_batch(valid).x), Table)
        x, weight = validation_rows(valid, self.differences.columns if is_table else self.whole.variables)
        return Batch((variables_with_stand_ins(self.differences, x, ()) if is_table else x)[:, self.kept], weight)

    @property
    def added_size(self) -> int:
        """At most what `completed` adds to `Circuit.size`."""
        of_gaps = sum(8 * split.bins.size * len(split.gaps) for split in self.splits.values())
        return of_gaps + sum(8 * (len(each.labels) + len(each.marginal)) for each in self.dependents)

    def completed(self, model: Model) -> Model:
        """The model of all the variables, from one of `data`."""
        if not self.dependents:
            return model
        return with_dependents(model, self.whole.variables, self.kept, self.dependents, self.splits)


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
        difference, form = Difference(replace(columns[at], orders=()), balances, rounding), columns[at].form or Form()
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


def _with_orders(variables: list[Variable], rows: DescribedRows, chosen: Chosen) -> list[Variable]:
    """Gives each loose order to its first greater column. One of a declared variable stays if no row breaks it."""
    declared = orders_of(variables)
    if not (chosen.orders or any(each.orders for each in variables)):
        return variables
    differences = Differences.of(variables)
    x = np.asarray(rows.x[rows.weight > 0], float)
    holds_variables = not (rows.is_table or chosen.differences)  # as an array with declared differences does
    cells = differences.cells(differences.columns_of(x) if holds_variables else x)
    orders: dict[Balance, Order] = {each.balance: each for each in declared if not each.is_broken(cells).any()}
    orders |= {each.balance: each for each in chosen.orders}
    return [
        replace(variable, orders=tuple(each for each in orders.values() if each.balance.greater[0] == name))
        for variable, name in zip(variables, names_of(differences.columns), strict=True)
    ]


def _split_bins(
    rows: DescribedRows, data: TrainingData, kept: list[int], dependents: list[Dependent]
) -> dict[int, SplitBins]:
    """Declared bins stay as they are, so that models which were learned with them agree."""
    lookups: dict[int, dict[int, Lookup]] = defaultdict(dict)
    for each in dependents:
        at, own_bins = each.determinant, data.variables[each.column].bins
        if at in kept and data.variables[at].bins and is_inferred(rows.declared[at]):
            cells, labels = np.asarray(rows.x[rows.weight > 0][:, [at, each.column]], float).T
            lookups[at][each.column] = Lookup.of(np.asarray(own_bins.locate(labels)[0]) if own_bins else labels, cells)
    return {at: SplitBins.of(bins_of(data.variables[at]), own) for at, own in lookups.items()}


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
