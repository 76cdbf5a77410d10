"""Bayesian networks."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jspn.data.batch import Rows
from jspn.data.variables import Variable
from jspn.errors import StructureError
from jspn.graph.size import require_array
from jspn.model.builder import log
from jspn.model.params import Model
from jspn.networks.compilation import compiled_network
from jspn.networks.declarations import DeclaredValues, as_table, declared_variables, fitted_to_tables, with_values_in
from jspn.networks.network import Factor, Network, first_improper_row


def bayesian_network(
    parents: Mapping[Any, Sequence[Any]],
    tables: Mapping[Any, ArrayLike] | None = None,
    *,
    train: Rows | None = None,
    variables: DeclaredValues = None,
    seed: int = 0,
    drop_zeros: bool = True,
) -> Model:
    """p(x) = Πᵥ p(xᵥ | its parents), compiled to a circuit whose parameters are the entries of the tables.

    A step of `cccp` on it is EM. `get_params` and `set_params` address a table by its child's name, as ``probs``.

    Args:
        parents: For each name, the names of its parents. Its order is that of the variables.
        tables: By the child's name, each with the parents' axes and then the child's. Those not given are random.
        train: Rows that show which values the variables have. Nothing is fitted to them: use `fit`.
        variables: By name, the labels or the number of a variable's values, or a `Variable`. A hidden one needs this.
        seed: For the random tables.
        drop_zeros: Whether to leave out the branches that an entry of 0 rules out. That entry then stays 0.

    Raises:
        StructureError: If the parents form a cycle, a table does not fit, or the network is too wide for the limit.

    >>> model = jspn.bayesian_network(
    ...     {"rain": [], "wet": ["rain"]},
    ...     {"rain": [0.8, 0.2], "wet": [[0.9, 0.1], [0.2, 0.8]]},
    ...     variables={"rain": ["no", "yes"], "wet": ["no", "yes"]},
    ... )
    >>> np.round(jspn.marginals(*model, {"wet": "yes"})[0].tolist(), 2).tolist()
    [0.33, 0.67]
    """
    names, scopes = _families(parents)
    if tables is not None and not isinstance(tables, Mapping):
        raise TypeError(f"tables must map the name of each child to its table, but is a {type(tables).__name__}")
    given = {str(name): table for name, table in (tables or {}).items()}
    if unknown := given.keys() - set(names):
        raise StructureError(f"there is a table for {min(unknown)!r}, which is not among the keys of parents")
    known = {
        name: (scope, as_table(name, given[name], len(scope)))
        for name, scope in zip(names, scopes, strict=True)
        if name in given
    }
    declared = declared_variables(names, variables)
    resolved = fitted_to_tables(names, declared if train is None else with_values_in(train, names, declared), known)

    rng, arrays = np.random.default_rng(seed), []
    for name, scope in zip(names, scopes, strict=True):
        require_array(f"the table of {name!r}", shape := tuple(resolved[each].size or 0 for each in scope), 8)
        arrays.append(known[name][1] if name in known else rng.dirichlet(np.full(shape[-1], 2), shape[:-1]))
    return compiled_network(conditional_tables(resolved, scopes, arrays), drop_zeros)


def conditional_tables(
    variables: Sequence[Variable], scopes: Sequence[tuple[int, ...]], tables: Sequence[np.ndarray]
) -> Network:
    """Checks that they are a Bayesian network, whose i-th variable has the i-th table, and scales rows to 1."""
    network = Network(tuple(variables), (), is_bayesian=True)
    names = network.names
    if cycle := cycle_among(scopes):
        raise StructureError(f"the parents form a cycle: {' → '.join(repr(names[each]) for each in cycle)}")
    factors = []
    for name, scope, table in zip(names, scopes, tables, strict=True):
        if (row := first_improper_row(table)) is not None:
            given = ", ".join(
                f"{names[each]} = {network.states_of(each)[at]}" for each, at in zip(scope, row, strict=False)
            )
            raise StructureError(
                f"the probabilities of {name!r}{f' given {given}' * bool(row)} add up to {table[row].sum():.6g}, "
                "not to 1; a table has the parents' axes first, and the child's last"
            )
        factors.append(Factor(name, scope, log(table / table.sum(-1, keepdims=True))))
    return network._replace(factors=tuple(factors))


def cycle_among(scopes: Sequence[tuple[int, ...]]) -> list[int]:
    """Some variables of which each is a parent of the next, and the last is the first; or none."""
    try:
        graphlib.TopologicalSorter({scope[-1]: scope[:-1] for scope in scopes}).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return []


def _families(parents: Mapping[Any, Sequence[Any]]) -> tuple[list[str], list[tuple[int, ...]]]:
    """The names, and the positions of each variable's parents and then its own."""
    if not isinstance(parents, Mapping) or not parents:
        raise StructureError("parents must map the name of each variable to a list of names, and have at least one")
    position = {str(name): index for index, name in enumerate(parents)}
    if len(position) < len(parents) or "" in position:
        raise StructureError("the names of the variables must differ as text, and none may be empty")
    scopes = []
    for child, own in parents.items():
        if isinstance(own, str | set | frozenset) or not np.iterable(own):
            raise StructureError(f"the parents of {child!r} must be a list of names, not {own!r}")
        if unknown := [each for each in own if str(each) not in position]:
            raise StructureError(f"{child!r} has the parent {unknown[0]!r}, which is not among the keys of parents")
        scopes.append(scope := tuple(position[str(each)] for each in (*own, child)))
        if len(set(scope)) < len(scope):
            raise StructureError(f"{child!r} has a parent twice, or is its own parent")
    return list(position), scopes
