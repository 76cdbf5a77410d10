"""What the experiments on many data sets share: their arguments, a process for each core, and a search."""

import argparse
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jspn
from experiments.records import RESULTS, SHARED


def parse(parser: argparse.ArgumentParser, names: Sequence[str] = ()) -> argparse.Namespace:
    """``names`` take the place of the twenty. In a worker, ``core`` is set, and the process is held to that core."""
    parser.add_argument("datasets", nargs="*", metavar="DATASET", help="by default all")
    parser.add_argument("--results", type=Path, default=RESULTS, help="give an empty folder to run everything again")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    parser.add_argument("--core", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.datasets) - set(names or [*jspn.datasets.NAMES, "digits"]):
        parser.error(f"there is no data set {min(unknown)}")
    arguments.datasets = arguments.datasets or names or jspn.datasets.NAMES[::-1]  # the slow, wide ones first
    if (SHARED / "data").is_dir():
        os.environ.setdefault("JSPN_DATA", str(SHARED / "data"))
    if arguments.core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {arguments.core})
    return arguments


def run_on_cores(script: str, jobs: list[list[str]], arguments: argparse.Namespace) -> None:
    """Runs ``script`` with the arguments of each job, on one core."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))
    free: queue.Queue[int] = queue.Queue()
    for core in cores[: arguments.workers]:
        free.put(core)

    def run(job: list[str]) -> None:
        core = free.get()
        try:
            command = [sys.executable, script, *job, "--results", str(arguments.results), "--core", str(core)]
            subprocess.run(
                command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAX_NUM_CPU_DEVICES": "1"}
            )
        finally:
            free.put(core)

    with ThreadPoolExecutor(free.qsize()) as pool:
        for count, _ in enumerate(pool.map(run, jobs), 1):
            print(f"{count} of {len(jobs)} jobs are finished", file=sys.stderr)


def climb(values: list[Any], start: Any, score: Callable[[Any], float]) -> Any:
    """Walks along ``values`` from ``start`` for as long as the score improves."""
    best = values.index(start)
    for direction in (-1, 1):
        while 0 <= best + direction < len(values) and score(values[best + direction]) > score(values[best]):
            best += direction
    return values[best]
