"""Brings models to the same labels and bins, so that their leaves can stand in one circuit.

Each model keeps its distribution. Where one variable cannot hold them all, that is an error.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from jspn.algebra.binned_as_real import as_densities
from jspn.algebra.recoding import Conversion, converted, log_values_at, to_finer_bins, to_new_codes
from jspn.columns.common_bins import Refinement, common_bins
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY
from jspn.model.inspect import Nodes
from jspn.model.offsets import offset_for
from jspn.model.params import Model
from jspn.variables.bins import Bins
from jspn.variables.variable import Variable, column_name

WHOLE_NUMBERS = (1.0, 0.0, 0)  # as a `Bins.grid`
# Beside an adaptive column, a count is written as a table. That ends where every leaf has fallen below this
# log-probability, which is 10⁻³⁰, and has at most so many entries.
LOG_NEGLIGIBLE, MOST_VALUES = -69.0, 2**14


def on_common_domains(models: Sequence[Model]) -> list[Model]:
    """The models, which have equally many variables, with the same labels and the same bins in each."""
    known: dict[tuple[Variable, ...], list[Conversion]] = {}  # so that the steps of a sequence stay tied
    by_column = []
    for index, column in enumerate(zip(*(model.circuit.variables for model in models), strict=True)):
        key = tuple(replace(variable, name=None) for variable in column)
        if key not in known or any(variable.kind == "count" and variable.coded.size is None for variable in column):
            known[key] = _conversions(models, index)
        by_column.append([_for_variable(each, own) for each, own in zip(known[key], column, strict=True)])
    return [converted(model, own) for model, own in zip(models, zip(*by_column, strict=True), strict=True)]


def _for_variable(conversion: Conversion, variable: Variable) -> Conversion:
    """The conversion of another variable with the same domain, for this one."""
    domain = {name: getattr(conversion.variable, name) for name in ("kind", "size", "labels", "offset", "bins")}
    if (form := variable.form) is not None and domain["labels"] != variable.labels:
        categories = conversion.variable.form and conversion.variable.form.categories
        form = form._replace(categories=categories)
    return conversion._replace(variable=replace(variable, **domain, form=form))


def _conversions(models: Sequence[Model], index: int) -> list[Conversion]:
    column = [model.circuit.variables[index] for model in models]
    if len({variable.labels for variable in column}) > 1:
        return _to_all_labels(column, index)
    if all(variable.bins is None for variable in column):
        return list(map(Conversion, column))
    if any(variable.coded.kind == "real" for variable in column):
        return _to_densities(column, index)
    return _to_common_bins(models, index)


def _to_all_labels(column: Sequence[Variable], index: int) -> list[Conversion]:
    """The labels of the first model, and then those that later ones add. A model gives the others probability 0."""
    is_numbered = all(isinstance(label, Real) for variable in column for label in variable.labels or ())
    if any(variable.labels is None and not (is_numbered and variable.is_table) for variable in column):
        _refuse(column, index, "some have labels in it, and others numbers")
    own_labels = [variable.labels or tuple(range(variable.size or 0)) for variable in column]
    meanings: dict[Any, Any] = {}  # what each label stands for in a frame
    for variable, own in zip(column, own_labels, strict=True):
        meanings |= zip(own, (variable.form and variable.form.categories) or own, strict=False)
    labels, categories = tuple(meanings), tuple(meanings.values())

    conversions = []
    for variable, own in zip(column, own_labels, strict=True):
        position = {label: code for code, label in enumerate(own)}
        source = np.array([position.get(label, -1) for label in labels])
        form = variable.form and variable.form._replace(categories=None if categories == labels else categories)
        kind = "binary" if len(labels) == 2 else "categorical"
        wider = replace(variable, kind=kind, size=len(labels), labels=labels, form=form)
        conversions.append(Conversion(wider, None if own == labels else to_new_codes(source)))
    return conversions


def _to_densities(column: Sequence[Variable], index: int) -> list[Conversion]:
    """Beside a real column, an adaptive one becomes real too."""
    conversions = []
    for variable in column:
        if (bins := variable.bins) is None:
            conversions.append(Conversion(variable))
            continue
        if bins.is_whole and bins.step != 1:
            _refuse(column, index, f"one has probabilities in steps of {bins.step:g}, and another has a density")
        real = replace(variable, kind="real", size=None, bins=None, offset=offset_for(bins.low, bins.high - bins.low))
        conversions.append(Conversion(real, as_densities(bins)))
    return conversions


def _to_common_bins(models: Sequence[Model], index: int) -> list[Conversion]:
    """Beside an adaptive column, a table or a count becomes adaptive too."""
    column = [model.circuit.variables[index] for model in models]
    distinct = list(dict.fromkeys(variable.bins for variable in column if variable.bins is not None))
    grids = {WHOLE_NUMBERS if variable.bins is None else variable.bins.grid for variable in column}
    if len(grids) > 1 and (WHOLE_NUMBERS in grids or any(map(_needs_its_grid, distinct))):
        listed = " and ".join(map(_grid_in_words, sorted(grids)))
        _refuse(column, index, f"its values lie on different grids, {listed}, and a column has only one")

    sizes = [0 if variable.bins else _num_values(model, index) for model, variable in zip(models, column, strict=True)]
    widest = max(column, key=lambda variable: (variable.kind == "real", variable.size or np.inf))
    if len(distinct) == 1 and not any(sizes):
        return [Conversion(replace(variable, kind=widest.kind, size=widest.size)) for variable in column]
    if max(sizes) > MOST_VALUES:
        _refuse(column, index, f"it is adaptive in one, and has over {MOST_VALUES:,} values in another")

    bins, refinements = common_bins(distinct, max(sizes))
    rewriters = [
        to_finer_bins(refinements[distinct.index(variable.bins)] if variable.bins else _of_values(bins, size))
        for variable, size in zip(column, sizes, strict=True)
    ]
    variables = [replace(variable, kind=widest.kind, size=widest.size, bins=bins) for variable in column]
    return list(map(Conversion, variables, rewriters))


def _needs_its_grid(bins: Bins) -> bool:
    """Whether single points of the grid have probabilities of their own, which a density would spread out."""
    return bins.is_whole or bool(np.diff(bins.edges).min() < 1.5 * bins.step)


def _grid_in_words(grid: tuple[float, float, int]) -> str:
    step, origin, _ = grid
    return f"steps of {step:g} from {origin:g}" if step else "no grid"


def _num_values(model: Model, index: int) -> int:
    """How many of the values 0, 1, … hold all the probability of a discrete variable, or else over `MOST_VALUES`."""
    if (size := model.circuit.variables[index].size) is not None:
        return size
    nodes, graph = Nodes(*model), model.circuit.graph
    leaves = np.flatnonzero(graph.is_leaf & (graph.variable == index))
    log_masses = log_values_at(nodes, leaves, np.array([np.nan]))[:, 0]
    leaves, log_masses = leaves[log_masses > -np.inf], log_masses[log_masses > -np.inf]
    for count in (2**8, 2**11, MOST_VALUES + 1):
        log_probs = log_values_at(nodes, leaves, np.arange(count)) - log_masses[:, None]
        size = int(np.flatnonzero(log_probs.max(0) > LOG_NEGLIGIBLE).max(initial=0)) + 1
        if size < count and np.allclose(np.exp(log_probs).sum(1), 1):
            return max(size, int(model.circuit.argument[leaves[graph.kind[leaves] < FAMILY]].max(initial=0)) + 1)
    return MOST_VALUES + 1


def _of_values(bins: Bins, size: int) -> Refinement:
    """Each value below ``size`` has a bin to itself. Any other bin is an empty part of the first or the last value."""
    first = int(bins.locate(np.zeros(1))[0][0])
    value = np.arange(bins.size) - first
    source = np.clip(value, 0, size - 1)
    return Refinement(source, np.where(source == value, 0, -np.inf))


def _refuse(column: Sequence[Variable], index: int, cause: str) -> NoReturn:
    raise StructureError(
        f"the models disagree on {column_name(index, column[0].name)}: {cause}. "
        "Learn them with variables=circuit.variables of the first."
    )
