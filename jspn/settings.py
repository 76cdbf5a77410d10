"""Checks the settings of rules and learners."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def require_setting(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """A traced setting, as under `vmap` over settings, cannot be checked."""
    try:
        valid = bool(holds(value))
    except (jax.errors.TracerBoolConversionError, jax.errors.TracerIntegerConversionError):
        valid = True
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}")


def require_positive(**settings: Any) -> None:
    for name, value in settings.items():
        require_setting(name, value, lambda value: 0 < value < np.inf, "positive and finite")


def require_not_negative(**settings: Any) -> None:
    for name, value in settings.items():
        require_setting(name, value, lambda value: 0 <= value < np.inf, "finite and not negative")


def require_choice(choices: tuple[str, ...], **settings: Any) -> None:
    for name, value in settings.items():
        require_setting(name, value, lambda value: value in choices, " or ".join(map(repr, choices)))


def require_count(least: int, **settings: Any) -> None:
    for name, value in settings.items():
        require_setting(
            name,
            value,
            lambda value: operator.index(value) >= least and isinstance(value, int | np.integer),
            f"a whole number from {least}",
        )
