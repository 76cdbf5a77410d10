"""The fields of a model file's header that describe its variables."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from jspn.formats.forms import form_as_json, form_from_json
from jspn.tables.sequences import channels_of
from jspn.variables.bins import Bins
from jspn.variables.differences import Differences
from jspn.variables.relations import Balance, Order, Rounding
from jspn.variables.variable import Difference, Variable

FIELDS = ("name", "kind", "size", "labels", "offset", "scale")
Json = dict[str, Any]


def variables_as_json(variables: Sequence[Variable]) -> Json:
    header = {"variables": list(map(_fields, variables)), "forms": [form_as_json(each.form) for each in variables]}
    if (channels := channels_of(variables)) is not None:
        header["channels"] = list(channels)
    if any(each.determinant for each in variables):
        header["determinants"] = [each.determinant for each in variables]
    if any(each.difference for each in variables):
        header["differences"] = [each.difference and _difference_as_json(each.difference) for each in variables]
    if any(each.orders for each in variables):
        header["orders"] = [list(map(_order_as_json, each.orders)) for each in variables]
    return header


def variables_from_json(header: Json) -> tuple[Variable, ...]:
    """Raises a `ValueError` if the fields do not fit each other."""
    count, channels = len(header["variables"]), tuple(header["channels"]) if "channels" in header else None
    lists = {name: header.get(name, [None] * count) for name in ("forms", "determinants", "differences", "orders")}
    for name, own in lists.items():
        if len(own) != count:
            raise ValueError(f"the {name} are not one for each variable")
    variables = tuple(
        replace(
            _variable(fields, form),
            channels=channels,
            determinant=determinant,
            difference=_difference(difference),
            orders=tuple(map(_order, orders or ())),
        )
        for fields, form, determinant, difference, orders in zip(header["variables"], *lists.values(), strict=True)
    )
    Differences.of(variables)  # it refuses differences that read each other in a circle
    return variables


def _fields(variable: Variable) -> Json:
    fields = {name: getattr(variable, name) for name in FIELDS}
    return fields if variable.bins is None else fields | {"bins": asdict(variable.bins)}


def _variable(fields: Json, form: Json | None) -> Variable:
    others = {name: value for name, value in fields.items() if name != "bins"}
    return Variable(**others, form=form_from_json(form), bins=Bins(**fields["bins"]) if "bins" in fields else None)


def _order_as_json(order: Order) -> Json:
    return {"greater": order.balance.greater, "lesser": order.balance.lesser, **order.rounding._asdict()}


def _order(fields: Json) -> Order:
    balance = Balance(tuple(fields["greater"]), tuple(fields["lesser"]))
    if not balance.greater:
        raise ValueError("an order needs a column on its greater side")
    return Order(balance, Rounding(fields["decimals"], fields["precision"]))


def _difference_as_json(difference: Difference) -> Json:
    return {
        "column": _fields(difference.column),
        "form": form_as_json(difference.column.form),
        "balances": [each._asdict() for each in difference.balances],
        **difference.rounding._asdict(),
    }


def _difference(fields: Json | None) -> Difference | None:
    if fields is None:
        return None
    column = _variable(fields["column"], fields["form"])
    balances = tuple(
        Balance(tuple(own["greater"]), tuple(own["lesser"]), own["is_exact"]) for own in fields["balances"]
    )
    signs = {each.signs.get(str(column.name)) for each in balances}
    if signs not in ({1}, {-1}) or not all(each.greater and each.lesser for each in balances):
        raise ValueError(f"the balances of {column.name!r} do not have it on one side, and a column on the other")
    return Difference(column, balances, Rounding(fields["decimals"], fields["precision"]))
