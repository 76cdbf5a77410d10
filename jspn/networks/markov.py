"""Markov networks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jspn.errors import StructureError
from jspn.graph.size import Size
from jspn.model.builder import log
from jspn.model.params import Model
from jspn.networks.compilation import compiled_network
from jspn.networks.declarations import DeclaredValues, checked_entries, declared_variables, resolved_variables
from jspn.networks.network import Factor, Network
from jspn.tables.labelled_arrays import LabelledArray
from jspn.variables.variable import Variable


def markov_network(
    factors: Iterable[tuple[Sequence[Any], ArrayLike]], *, variables: DeclaredValues = None, drop_zeros: bool = True
) -> Model:
    """f(x) = Πₖ φₖ(x), compiled to a circuit whose parameters are the entries of the factors.

    `get_params` and `set_params` address them as ``"factor/0"``, …, under ``probs``, though they need not add up to 1.
    Train it with `pgd`, `eg`, `sma` or `optimizer`.

    Args:
        factors: Pairs of a scope and a table, which has an axis for each variable of the scope. Scopes have
            positions, or else names. Names are ordered as in ``variables``, and then as they first appear.
            A Series or a DataFrame is read by its labels.
        variables: As in `bayesian_network`, or just a list of names. One that is in no factor is uniform.
        drop_zeros: As in `bayesian_network`.

    >>> agree = [[3, 1], [1, 3]]
    >>> model = jspn.markov_network([(("a", "b"), agree), (("b", "c"), agree)])
    >>> print(f"{np.exp(jspn.log_partition(*model)):.0f}")
    32
    """
    pairs = list(factors)
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise StructureError("factors must be pairs of a scope and a table, and at least one")
    scopes = [[scope] if isinstance(scope, str | int | np.integer) else list(scope) for scope, _ in pairs]
    scopes, names = _with_names(scopes, variables)
    position = {name: index for index, name in enumerate(names)}
    keys = [name or str(index) for index, name in enumerate(names)]
    tables = []
    for index, (scope, (_, table)) in enumerate(zip(scopes, pairs, strict=True)):
        own = tuple(position[each] if isinstance(each, str) else int(each) for each in scope)
        if len(set(own)) < len(own):
            raise StructureError(f"the scope of {factor_name(index)!r} has a variable twice")
        what = f"the table of {factor_name(index)!r}"
        tables.append((own, LabelledArray.of(what, table, [keys[each] for each in own], keys)))
    declared = declared_variables(names, None if _are_names(variables) else variables)
    resolved = resolved_variables(names, declared, tables)
    arrays = [checked_entries(table, scope, resolved, False) for scope, table in tables]
    return compiled_network(potentials(resolved, [scope for scope, _ in tables], arrays), drop_zeros)


def potentials(
    variables: Sequence[Variable], scopes: Sequence[tuple[int, ...]], tables: Sequence[np.ndarray]
) -> Network:
    factors = (Factor(factor_name(at), *own) for at, own in enumerate(zip(scopes, map(log, tables), strict=True)))
    return Network(tuple(variables), tuple(factors), is_bayesian=False)


def factor_name(index: int) -> str:
    return f"factor/{index}"


def _are_names(variables: Any) -> bool:
    return isinstance(variables, list | tuple) and all(isinstance(each, str) for each in variables)


def _with_names(scopes: list[list[Any]], variables: Any) -> tuple[list[list[Any]], list[str | None]]:
    """The scopes, and the names of all variables in order. Numbers are names if ``variables`` has them as names."""
    mentioned = [each for scope in scopes for each in scope]
    if isinstance(variables, Mapping):
        listed = [key if isinstance(key, str) else None for key in variables]
    elif isinstance(variables, list | tuple):
        listed = [each if isinstance(each, str) else getattr(each, "name", None) for each in variables]
    else:
        listed = []
    declared = set(listed)
    if mentioned and all(isinstance(each, str) or str(each) in declared for each in mentioned):
        names = list(dict.fromkeys([*filter(None, listed), *map(str, mentioned)]))
        return [list(map(str, scope)) for scope in scopes], list(names)
    if odd := [each for each in mentioned if not isinstance(each, int | np.integer) or each < 0]:
        raise StructureError(f"scopes must all have names, or all have positions from 0, but one has {odd[0]!r}")
    count = max(len(listed), 1 + max(mentioned, default=-1))
    if not count:
        raise StructureError("the network has no variables")
    Size(nodes=count).require("this network")
    return scopes, [*listed, *[None] * (count - len(listed))]
