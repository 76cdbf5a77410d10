"""Bayesian networks."""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jspn.data.batch import Rows
from jspn.errors import StructureError
from jspn.graph.size import require_array, require_memory
from jspn.model.builder import log
from jspn.model.params import Model
from jspn.networks.cases import Cases, family_counts
from jspn.networks.compilation import compiled_network
from jspn.networks.declarations import DeclaredValues, checked_entries, declared_variables, resolved_variables
from jspn.networks.network import Factor, Network, first_improper_row
from jspn.tables.labelled_arrays import LabelledArray
from jspn.variables.variable import Variable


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
        tables: By the child's name, each with the parents' axes and then the child's. A Series or a DataFrame is
            read by its labels, with a level of its index or columns for each variable.
        train: Rows that show which values the variables have. A table that is not given starts at its frequencies in
            the rows that have all of its variables, and is random where there are none. Then use `fit`.
        variables: By name, the labels or the number of a variable's values, or a `Variable`. A hidden one needs this.
        seed: For the random tables.
        drop_zeros: Whether to leave out the branches that an entry of 0 rules out. That entry then stays 0.

    Raises:
        StructureError: If the parents form a cycle, a table does not fit, or the network is too wide for the limit.
        DataError: If a column of ``train`` holds measurements, and not states.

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
        child: LabelledArray.of(f"the table of {name!r}", given[name], [names[each] for each in scopes[child]], names)
        for child, name in enumerate(names)
        if name in given
    }
    declared = declared_variables(names, variables)
    cases = None if train is None else Cases.of(train, names)
    resolved = resolved_variables(names, declared, [(scopes[child], table) for child, table in known.items()], cases)

    arrays = {child: checked_entries(table, scopes[child], resolved, True) for child, table in known.items()}
    vouched_for = {index for index, variable in enumerate(declared) if variable}
    vouched_for.update(index for child in known for index in scopes[child])
    other_scopes = [scope for child, scope in enumerate(scopes) if child not in known]
    arrays |= _starting_tables(other_scopes, resolved, cases, vouched_for, seed)
    network = conditional_tables(resolved, scopes, [arrays[child] for child in range(len(names))])
    return compiled_network(network, drop_zeros)


def _starting_tables(
    scopes: Sequence[tuple[int, ...]],
    variables: Sequence[Variable],
    cases: Cases | None,
    vouched_for: Collection[int],
    seed: int,
) -> dict[int, np.ndarray]:
    """The table of each scope, by its child: the counts of the available cases, plus one case that is spread at random.

    That case keeps every entry above 0, and makes the states of a hidden variable differ, without which EM could not
    tell them apart. The values of a variable in ``vouched_for`` are known from elsewhere than the rows.
    """
    shapes = [tuple(variables[each].size or 0 for each in scope) for scope in scopes]
    for scope, shape in zip(scopes, shapes, strict=True):
        require_array(f"the table of {variables[scope[-1]].name!r}", shape, 8)
    require_memory("the tables of this network", 8 * sum(map(math.prod, shapes)))
    rng = np.random.default_rng(seed)
    tables = {
        scope[-1]: rng.dirichlet(np.full(shape[-1], 2), shape[:-1]) for scope, shape in zip(scopes, shapes, strict=True)
    }
    if cases is None:
        return tables
    codes, counts = cases.codes(variables), cases.counts
    for scope, (child, table) in zip(scopes, tables.items(), strict=True):
        table += family_counts(codes[:, scope], counts, table.shape)
        if child not in vouched_for:
            table *= cases.is_state(child, table.shape[-1])
        table /= table.sum(-1, keepdims=True)
    return tables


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
