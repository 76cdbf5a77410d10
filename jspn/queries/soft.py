"""Lets a query take soft evidence, by asking it of the wide circuit."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jspn.data.batch import Soft, as_batch
from jspn.model.params import check
from jspn.model.softening import softened

P = ParamSpec("P")
T = TypeVar("T")


def takes_soft(argument: str = "evidence", variable_axes: int = 0) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """The result's last ``variable_axes`` run over the variables, and lose the further columns."""

    def decorate(query: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(query)

        @functools.wraps(query)
        def call(*args: P.args, **kwargs: P.kwargs) -> Any:
            if not any(isinstance(as_batch(each).x, Soft) for each in (*args[2:], *kwargs.values())):  # type: ignore[arg-type]
                return query(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            check(circuit := given["circuit"], given["params"])
            soft = softened(circuit)
            wide = {
                "circuit": soft.wide.circuit,
                "params": soft.wide.params(given["params"]),
                argument: soft.rows(given[argument]).x,
            }
            result: Any = query(**(given | wide))  # type: ignore[call-arg]
            return result[(..., *[slice(circuit.num_variables)] * variable_axes)]

        return call

    return decorate
