"""A program written against a released commit keeps working."""

import argparse
import functools
import inspect
import re
from pathlib import Path

import pytest

import jspn
from jspn.cli.arguments import make_parser

HERE = Path(__file__).parent


def released(name):
    return sorted({line for path in HERE.glob(f"*/{name}") for line in path.read_text().splitlines()})


def breaks(arguments, value):
    """The ways in which a call that fitted ``arguments`` could fail, or mean something else, with ``value``."""
    names = {"inf": float("inf")}
    exec(f"def old{arguments}: ...", names)
    old, new = (list(inspect.signature(each).parameters.values()) for each in (names["old"], value))
    by_name = {parameter.name: parameter for parameter in new}
    for position, was in enumerate(old):
        now = by_name.pop(was.name, None)
        if now is None or now.kind is now.POSITIONAL_ONLY:
            yield f"{was.name} is gone"
        elif was.kind is not was.KEYWORD_ONLY and (now.kind is now.KEYWORD_ONLY or new.index(now) != position):
            yield f"{was.name} has moved"
        elif was.default is not was.empty and now.default != was.default:
            yield f"{was.name} has another default"
    is_unpacked = hasattr(value, "_fields")  # a named tuple cannot gain even an optional field
    yield from (f"{name} is new" for name, now in by_name.items() if now.default is now.empty or is_unpacked)


def test_every_released_name_takes_its_released_calls():
    lines, broken = released("public_api.txt"), {}
    assert len(lines) >= 151
    for line in lines:
        name, arguments = re.fullmatch(r"([\w.]+)(.*)", line).groups()
        value = functools.reduce(getattr, name.split("."), jspn)
        if arguments and (found := list(breaks(arguments, value))):
            broken[name] = found
    assert broken == {}


@pytest.mark.parametrize(
    ("function", "found"),
    [
        (lambda a, b=1, c=2, *, d=3: None, []),
        (lambda a: None, ["b is gone"]),
        (lambda a, c=2, b=1: None, ["b has moved"]),
        (lambda a, *, b=1: None, ["b has moved"]),
        (lambda a, b=2: None, ["b has another default"]),
        (lambda a, b=1, *, c: None, ["c is new"]),
    ],
)
def test_a_break_is_noticed(function, found):
    assert list(breaks("(a, b=1)", function)) == found


def command_lines():
    """A line for each argument of each command, and for each of its choices."""
    (commands,) = (each for each in make_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"{positional.index(action) + 1}:{action.dest}"]:
                yield from (f"{command} {flag} {choice}".strip() for choice in action.choices or [""])


def test_every_released_flag_remains():
    flags = released("flags.txt")
    assert len(flags) > 100
    assert set(flags) - set(command_lines()) == set()
