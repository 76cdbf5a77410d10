"""The fields of a model file's header that describe its variables."""

from collections.abc import Sequence
from typing import Any

from jspn.door.sequences import channels_of
from jspn.formats.forms import form_as_json, form_from_json
from jspn.variables.bins import Bins
from jspn.variables.difference import Difference
from jspn.variables.relations import Balance, Order, Rounding
from jspn.variables.variable import Variable

FIELDS = ("name", "kind", "size", "labels", "offset", "scale")
BIN_FIELDS = ("edges", "shares", "codes", "atoms", "tail_scale", "step", "origin", "decimals")
Json = dict[str, Any]


def variables_as_json(variables: Sequence[Variable], as_is: bool = False) -> Json:
    """With ``as_is``, the keys and categories of forms stay the objects that they are, as labels always do."""
    header: Json = {
        "variables": list(map(_fields, variables)),
        "forms": [form_as_json(each.form, as_is) for each in variables],
    }
    if variables and (channels := channels_of(variables)) is not None:
        header["channels"] = list(channels)
    if any(each.determinant for each in variables):
        header["determinants"] = [each.determinant for each in variables]
    if any(each.difference for each in variables):
        header["differences"] = [each.difference and _difference_as_json(each.difference, as_is) for each in variables]
    return header


def variables_from_json(header: Json, as_is: bool = False) -> tuple[Variable, ...]:
    """Raises a `ValueError` if the fields do not fit each other."""
    count, channels = len(header["variables"]), tuple(header["channels"]) if "channels" in header else None
    lists = {name: header.get(name, [None] * count) for name in ("forms", "determinants", "differences")}
    for name, own in lists.items():
        if len(own) != count:
            raise ValueError(f"the {name} are not one for each variable")
    return tuple(
        _variable(
            fields,
            form=form_from_json(form, as_is),
            channels=channels,
            determinant=determinant,
            difference=_difference(difference, as_is),
        )
        for fields, form, determinant, difference in zip(header["variables"], *lists.values(), strict=True)
    )


def _fields(variable: Variable) -> Json:
    fields = {name: getattr(variable, name) for name in FIELDS}
    if variable.bins is not None:
        fields["bins"] = {name: getattr(variable.bins, name) for name in BIN_FIELDS}
    if variable.orders:  # a reader refuses an unknown field of a variable, but would pass over one of the header
        fields["orders"] = list(map(_order_as_json, variable.orders))
    return fields


def _variable(fields: Json, **others: Any) -> Variable:
    own = dict(fields)
    own["bins"] = Bins(**fields["bins"]) if "bins" in fields else None
    own["orders"] = tuple(map(_order, fields.get("orders", ())))
    return Variable(**own, **others)


def _order_as_json(order: Order) -> Json:
    return {"greater": order.balance.greater, "lesser": order.balance.lesser, **order.rounding._asdict()}


def _order(fields: Json) -> Order:
    balance = Balance(tuple(fields["greater"]), tuple(fields["lesser"]))
    if not balance.greater:
        raise ValueError("an order needs a column on its greater side")
    return Order(balance, Rounding(fields["decimals"], fields["precision"]))


def _difference_as_json(difference: Difference, as_is: bool) -> Json:
    return {
        "column": _fields(difference.column),
        "form": form_as_json(difference.column.form, as_is),
        "balances": [each._asdict() for each in difference.balances],
        **difference.rounding._asdict(),
    }


def _difference(fields: Json | None, as_is: bool) -> Difference | None:
    if fields is None:
        return None
    column = _variable(fields["column"], form=form_from_json(fields["form"], as_is))
    balances = tuple(
        Balance(tuple(own["greater"]), tuple(own["lesser"]), own["is_exact"]) for own in fields["balances"]
    )
    signs = {each.signs.get(str(column.name)) for each in balances}
    if signs not in ({1}, {-1}) or not all(each.greater and each.lesser for each in balances):
        raise ValueError(f"the balances of {column.name!r} do not have it on one side, and a column on the other")
    return Difference(column, balances, Rounding(fields["decimals"], fields["precision"]))
