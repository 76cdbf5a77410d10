"""Checks where a command will write, and prints its result."""

import json
import math
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def check_output(output: str | None, *inputs: str | None) -> None:
    """Fails before the work, not after it."""
    if output is None:
        return
    path = Path(output)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(
            f"cannot write {output}: " + ("it is a folder" if path.is_dir() else f"there is no folder {path.parent}")
        )
    if any(each and path.exists() and os.path.exists(each) and path.samefile(each) for each in inputs):
        raise ValueError(f"{output} is an input, and would be overwritten; choose another output")


def print_result(arguments: Namespace, fields: dict[str, Any], text: str | None = None) -> None:
    if arguments.json:
        print(json.dumps(_finite(fields), ensure_ascii=False, default=str))
    else:
        shown = {
            key.replace("_", " "): f"{value:.6f}" if isinstance(value, float) else value
            for key, value in fields.items()
        }
        print("\n".join(f"{key}: {value}" for key, value in shown.items()) if text is None else text)


def relations_field(arguments: Namespace, relations: Sequence[str], key: str = "relations") -> dict[str, Any]:
    """For `print_result`: a list in JSON, and otherwise a line for each, or nothing."""
    if arguments.json:
        return {key: list(relations)}
    return {key: "\n  ".join([str(len(relations)), *relations])} if relations else {}


def _finite(value: Any) -> Any:
    """JSON has no −∞, so an impossible row's score is null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
