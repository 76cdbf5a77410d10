"""Recursion on a stack of our own, for what may be nested more deeply than Python allows."""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")
# A function of this type says ``result = yield part`` where it would call itself.
Recursive: TypeAlias = Generator[Part, Any, Result]


def evaluate(start: Recursive[Part, Result], of_part: Callable[[Part], Recursive[Part, Any]]) -> Result:
    """Runs ``start``, and answers each part that is yielded with the result of ``of_part``, which runs likewise."""
    stack: list[Recursive[Part, Any]] = [start]
    answer: Any = None
    while stack:
        try:
            stack.append(of_part(stack[-1].send(answer)))
            answer = None
        except StopIteration as done:
            stack.pop()
            answer = done.value
    result: Result = answer
    return result


def each_of(parts: Any) -> Recursive[Any, list[Any]]:
    """For ``results = yield from each_of(parts)``, since a comprehension cannot yield."""
    results = []
    for part in parts:
        results.append((yield part))
    return results
