"""Finished pieces of an experiment, kept as JSON so that a run can resume."""

import csv
import json
import os
import platform
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RESULTS, SHARED = ROOT / "experiments" / "results", ROOT.parent / "shared"


class Records:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.done: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}

    def once(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self.done:
            self.done[name] = compute()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.done.items())
            self.path.with_suffix(".part").write_text(f"{{\n{lines}\n}}\n")
            self.path.with_suffix(".part").replace(self.path)
        return self.done[name]

    def timed(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """As `once`. It adds the CPU seconds unless the piece has its own, and says when it is finished."""

        def run() -> dict[str, Any]:
            started = time.process_time()
            result = compute()
            result.setdefault("seconds", round(time.process_time() - started, 2))
            print(f"{self.path.stem}: {name} ({result['seconds']:.0f} s)", file=sys.stderr, flush=True)
            return result

        return self.once(name, run)


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if line.startswith("model name")]
        if info.exists()
        else []
    )
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{package: version(package) for package in ("jax", "jaxlib", "numpy", "scipy")},
    }


def published(file: str) -> dict[str, dict[str, str]]:
    """A table of published figures, by data set."""
    return {row["dataset"]: row for row in csv.DictReader((SHARED / "paper" / file).read_text().splitlines())}


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with open(path, "w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def markdown_table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_block(page: Path, name: str, text: str) -> None:
    """Rewrites the part of a page between ``<!-- name -->`` and ``<!-- /name -->``."""
    before, mark, rest = page.read_text().partition(f"<!-- {name} -->")
    if not mark:
        raise ValueError(f"{page} has no block named {name}")
    page.write_text(f"{before}{mark}\n{text}\n{rest[rest.index(f'<!-- /{name} -->') :]}")
