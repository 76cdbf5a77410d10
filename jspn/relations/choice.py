"""The ``relations`` option: finds the relations of a table, or checks those that a user lists."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from jspn.columns.declarations import is_inferred
from jspn.columns.training_data import DescribedRows
from jspn.errors import DataError
from jspn.relations.balances import find_balances
from jspn.relations.functions import check_function, find_functions, is_like_labels, lineage
from jspn.relations.notation import FORMS, parsed
from jspn.relations.substitution import Substitution
from jspn.variables.differences import Differences
from jspn.variables.forms import Form
from jspn.variables.relations import Balance, Function, Order, Rounding
from jspn.variables.variable import names_of

Relations = Literal["auto", "functions"] | Sequence[str] | None
TARGET = "target"  # declares a column that takes part in no relation, as a classifier's classes do not
R = TypeVar("R", Function, Balance)


class Chosen(NamedTuple):
    determinants: dict[int, int]  # of each dependent label
    differences: dict[int, tuple[tuple[Balance, ...], Rounding]]  # by the column that each replaces
    orders: list[Order]  # the loose ones
    numbers: list[int]  # the columns of numbers that take part in any
    is_listed: bool


def chosen_relations(rows: DescribedRows, relations: Relations, declared: Differences) -> Chosen:
    """If some differences are ``declared`` among the variables, there are no others."""
    if not (
        relations in ("auto", "functions") if isinstance(relations, str) else isinstance(relations, Sequence | None)
    ):
        raise ValueError(
            f"relations must be 'auto', 'functions', or a list of texts such as {FORMS}, not {relations!r}"
        )
    if not relations:
        return Chosen({}, {}, [], [], False)
    columns = Columns.of(rows, declared)
    if isinstance(relations, str):
        x = columns.x if rows.weight.all() else columns.x[rows.weight > 0]
        determinants = columns.determinants(find_functions(x, columns.names, columns.is_label, columns.is_number))
        substitution = columns.substitution(determinants)
        if relations == "auto" and not declared.at:
            substitution.offer(find_balances(x, substitution.forms, columns.named(columns.is_number)))
    else:
        listed = [parsed(text, columns.names) for text in dict.fromkeys(relations)]
        determinants = columns.determinants(
            map(columns.checked, (each for each in listed if isinstance(each, Function)))
        )
        substitution, known = columns.substitution(determinants), [each.balances for each in declared.at.values()]
        declared_orders = [order.balance for variable in rows.variables for order in variable.orders]
        for balance in sorted(
            (each for each in listed if isinstance(each, Balance)), key=lambda each: not each.is_exact
        ):
            if not any(str(balance) in map(str, balances) for balances in [*known, declared_orders]):
                if known:
                    raise DataError(f"the declared variables have differences of their own, and not one for {balance}")
                substitution.require(columns.checked(balance))

    substitution.keep_signs()
    by_column, position = substitution.by_column, columns.names.index
    differences = {position(name): (tuple(own), substitution.rounding(own)) for name, own in by_column.items()}
    balances = [each for own in by_column.values() for each in own] + [each.balance for each in substitution.orders]
    terms = {position(name) for each in balances for name in each.signs}
    numbers = [at for at in sorted({*terms, *determinants, *determinants.values()}) if columns.is_number[at]]
    return Chosen(determinants, differences, substitution.orders, numbers, not isinstance(relations, str))


class Columns(NamedTuple):
    """What the columns can take part in. Those with parametric leaves, by declaration, can in nothing."""

    x: np.ndarray  # rows of weight 0 are blank
    names: list[str]
    forms: list[Form]
    is_label: np.ndarray
    is_number: np.ndarray  # and adaptive, or free to become so

    @classmethod
    def of(cls, rows: DescribedRows, declared: Differences) -> "Columns":
        forms, is_label, is_number = [each.form or Form() for each in rows.variables], [], []
        for at, (variable, declaration) in enumerate(zip(rows.variables, rows.declared, strict=True)):
            is_plain = variable.labels is None and variable.kind != "binary" and forms[at].meaning != "empty"
            is_number.append(
                is_plain and (is_inferred(declaration) or bool(variable.codec.codebook)) and at not in declared.at
            )
            is_label.append(variable.is_table and not is_number[-1] and declaration != TARGET)
        x = np.asarray(rows.x, float if any(is_number) else np.result_type(rows.x, np.float32))
        x = x if rows.weight.all() else np.where(rows.weight[:, None] > 0, x, np.nan)
        return cls(x, names_of(rows.variables), forms, np.array(is_label), np.array(is_number))

    def named(self, mask: np.ndarray) -> list[str]:
        return [self.names[at] for at in np.flatnonzero(mask)]

    def determinants(self, functions: Iterable[Function]) -> dict[int, int]:
        determinants: dict[int, int] = {}
        for function in functions:
            dependent, determinant = map(self.names.index, function)
            if dependent in determinants or dependent in lineage(determinant, determinants):
                raise DataError(f"with {function}, a label has two determinants or determines itself; leave one out")
            determinants[dependent] = determinant
        return determinants

    def substitution(self, determinants: dict[int, int]) -> Substitution:
        """A column of a function keeps its meaning."""
        is_free = self.is_number & ~np.isin(np.arange(len(self.names)), [*determinants, *determinants.values()])
        cells, forms = dict(zip(self.names, self.x.T, strict=True)), dict(zip(self.names, self.forms, strict=True))
        return Substitution(cells, forms, self.named(is_free))

    def checked(self, relation: R) -> R:
        """One that a user listed, if its columns are of kinds that can have it."""
        if isinstance(relation, Balance):
            if odd := relation.signs.keys() - self.named(self.is_number):
                raise DataError(f"{relation} needs adaptive columns of numbers, and {min(odd)!r} is none")
            return relation
        if odd := set(relation) - {*self.named(self.is_label | self.is_number)}:
            raise DataError(f"{relation} needs labels or adaptive columns, but {min(odd)!r} is declared otherwise")
        dependent, determinant = (self.x[:, self.names.index(name)] for name in relation)
        if relation.dependent in self.named(self.is_number) and not is_like_labels(dependent):
            raise DataError(f"in {relation}, {relation.dependent!r} has many numbers; declare it categorical")
        check_function(relation, dependent, determinant)
        return relation
