"""One update as a function to time, and a race between such functions."""

import argparse
import contextlib
import functools
import json
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jspn
from experiments.records import ROOT, SHARED
from jspn.graph.dag import PRODUCT

Run = Callable[[], Any]


def benchmark_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Adds the options that choose pieces, and parses. A benchmark reads its data and yardsticks from ../shared."""
    parser.add_argument("prefixes", nargs="*", metavar="PIECE", help="run the pieces whose names start so")
    parser.add_argument("--again", action="store_true", help="measure them again, even if they are finished")
    arguments = parser.parse_args()
    if not (SHARED / "yardsticks").is_dir():
        parser.error("the yardsticks and models are in ../shared, which is not there")
    os.environ.setdefault("JSPN_DATA", str(SHARED / "data"))
    return arguments


def update(model: jspn.Model, rows: np.ndarray) -> Run:
    """One update on all rows, with repeats not merged."""
    step, x = jax.jit(jspn.cccp(model.circuit).update), jnp.asarray(rows)
    return lambda: jax.block_until_ready(step(model.params, x))


def on_both_back_ends(model: jspn.Model, rows: np.ndarray) -> dict[str, Run]:
    """They must come first in a race, since to change the back end drops what `jax.jit` has compiled."""
    x = jnp.asarray(rows)

    @functools.cache
    def compiled_by_xla() -> Callable[..., jspn.Params]:
        jspn.set_backend("xla")
        step = jax.jit(jspn.cccp(model.circuit).update).lower(model.params, x).compile()
        jspn.set_backend(None)
        return step

    return {"xla": lambda: jax.block_until_ready(compiled_by_xla()(model.params, x)), "native": update(model, rows)}


def on_one_and_all_cores(run: Run) -> dict[str, Run]:
    """The same run, with all threads of this process held to one core, and free. It needs Linux."""
    cores = os.sched_getaffinity(0)

    def on(chosen: set[int]) -> Any:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), chosen)
        return run()

    return {"one": lambda: on({min(cores)}), "all": lambda: on(cores)}


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def race(runs: dict[str, Run], budget: float = 2.5) -> dict[str, float]:
    """The first call, and the fastest later one. They take turns, since the machine's speed drifts."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for turn in range(5):
        for name, run in runs.items():
            times = seconds[name]
            while len(times) < min(turn + 1, 2) or (turn and sum(times[1:]) < budget * turn / 4):
                started = time.perf_counter()
                run()
                times.append(time.perf_counter() - started)
            time.sleep(0.05)  # lets OpenMP's threads stop spinning
    return {name: min(times[1:]) for name, times in seconds.items()} | {
        f"{name} first": times[0] for name, times in seconds.items()
    }


def rival(python: str, script: str, *arguments: Any) -> dict[str, Any]:
    command = [python, str(ROOT / "experiments" / "rivals" / script), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def cirkit_on_images(python: str, rows: np.ndarray, units: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/rows.npy", rows)
        return rival(python, "cirkit_images.py", f"{folder}/rows.npy", units)


def rival_on_a_tree(python: str, script: str, model: jspn.Model, rows: np.ndarray) -> dict[str, Any]:
    """Gives a rival the tree of an `hclt`, in which a state's first factor is its leaf, and the others its subtrees."""
    graph = model.circuit.graph

    def variable_of(node: int) -> int:
        return int(graph.variable[node]) if graph.is_leaf[node] else variable_of(graph.children_of(node)[0])

    parent, order, waiting = np.zeros(rows.shape[1], int), [], [len(graph) - 1]
    for node in waiting:
        order.append(variable_of(node))
        state = graph.children_of(node)[0]
        for subtree in graph.children_of(state)[1:] if graph.kind[state] == PRODUCT else ():
            parent[variable_of(subtree)] = order[-1]
            waiting.append(subtree)
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"latents": graph.fan_in[-1], "values": model.circuit.schema.largest_domain}
        np.savez(f"{folder}/task.npz", rows=rows, order=order, parent=parent, **sizes)
        return rival(python, script, f"{folder}/task.npz")
