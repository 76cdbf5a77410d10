"""Times one jitted CCCP update beside its yardsticks, and writes the tables of docs/performance.md.

    python -m experiments.speed [PIECE ...] [--again] [--cirkit PYTHON] [--tools PYTHON]

It needs the folder ../shared. Each piece runs on one core in a process of its own, so first calls compile
from nothing. Finished pieces are kept in results/speed.json. It is for CPUs; accelerator.py is for GPUs.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import jax.numpy as jnp
import numpy as np

import jspn
from experiments import (
    speed_blocks,
    speed_images,
    speed_leaves,
    speed_networks,
    speed_report,
    speed_search,
    speed_sequences,
    workloads,
)
from experiments.records import RESULTS, SHARED, Records, machine
from experiments.timing import (
    Run,
    benchmark_arguments,
    on_both_back_ends,
    on_one_and_all_cores,
    peak_gigabytes,
    race,
    rival,
    rival_on_a_tree,
    update,
)
from jspn.engine.backends import backend_and_reason

MODELS = {
    **{f"zhao/{name}.spn.txt": name.split(".")[0] for name in ("nltcs", "plants", "jester.spncc", "book", "ad")},
    **{f"psdd/{name}.psdd": name.split("-")[0] for name in ("ad", "bnetflix", "kdd-6k")},
}
QUAD_GRAPH = "images/quad graph"


def file_model(name: str) -> dict[str, float]:
    import circuits
    import native
    import plain_jax
    import vector

    path = SHARED / "models" / name
    nodes, rows = circuits.read_circuit(path), circuits.read_rows(MODELS[name])
    if not native.serves(nodes):
        rows = rows[: min(len(rows) // 32 * 32, 4096)]
    in_c = native.make_pass if native.serves(nodes) else vector.any_circuit
    yardsticks = {"plain": plain_jax.make_pass(nodes, rows), "C": in_c(nodes, rows)}
    return race(on_both_back_ends(jspn.load(path), rows) | yardsticks, 1)


def python_tool(tool: str, name: str, python: str) -> dict[str, float]:
    model, rows = jspn.load(SHARED / "models" / name), jspn.datasets.load(MODELS[name]).train[:2000]
    with tempfile.TemporaryDirectory() as folder:
        jspn.export(f"{folder}/model", *model, format=tool)
        np.save(f"{folder}/rows.npy", rows)
        result = rival(python, "python_tools.py", tool, f"{folder}/model", f"{folder}/rows.npy")
    difference = np.abs(np.asarray(jspn.log_prob(*model, rows)) - result["log_likelihoods"]).max()
    return {tool: result["seconds"], "largest difference": float(difference)} | race(
        {"native": update(model, rows)}, 0.3
    )


def dense(dataset: str, latents: int, cirkit: str | None) -> dict[str, float]:
    rows = jspn.datasets.load(dataset).train[:4096]
    model = jspn.hclt(rows, latents)
    times = speed_images.beside_matmul(model, rows)
    return (
        times
        if cirkit is None
        else times | {"cirkit": rival_on_a_tree(cirkit, "cirkit_epoch.py", model, rows)["seconds"]}
    )


def cores() -> dict[str, float]:
    """Passes, and epochs of `fit`, with no setting for threads."""
    plants, images = jspn.datasets.load("plants").train, speed_leaves.fashion_mnist()[:4096]
    circuit, params = jspn.hclt(plants, 64)

    def epochs(optimizer: jspn.Optimizer) -> Run:
        return lambda: jspn.fit(optimizer, params, plants, max_iter=6, tol=0, batch_size=1024)

    runs = {
        "tree": update(jspn.load(SHARED / "models/zhao/plants.spn.txt"), plants),
        "psdd": update(jspn.load(SHARED / "models/psdd/bnetflix.psdd"), jspn.datasets.load("bnetflix").train),
        "hclt": update(jspn.Model(circuit, params), plants),
        "images": update(jspn.hclt(images[:512], 32, variables=[256] * 784), images),
        "epochs": epochs(jspn.stochastic(jspn.cccp(circuit), 0.1)),
    }
    return {
        f"{name} {key}": time
        for name, run in runs.items()
        for key, time in race(on_one_and_all_cores(run), 1.5).items()
    }


def chains() -> dict[str, float]:
    update(workloads.chain(30), workloads.random_rows(1000, 30))()  # so that neither pays for JAX's start
    return race({str(n): update(workloads.chain(n), workloads.random_rows(1000, n)) for n in (100, 2000)}, 0.5)


def scaling() -> dict[str, float]:
    small, large, rows = workloads.tree(10), workloads.tree(100), workloads.random_rows(20_000, 910)
    return race({"base": update(small, rows[:2000]), "rows": update(small, rows), "edges": update(large, rows[:2000])})


def queries() -> dict[str, float]:
    model, rows = jspn.load(SHARED / "models/zhao/plants.spn.txt"), jspn.datasets.load("plants").test
    x = np.where(np.random.default_rng(0).random(rows.shape) < 0.5, np.nan, rows)
    calls = {
        "expected_counts": lambda: jspn.expected_counts(*model, x),
        "conditional_log_prob": lambda: jspn.conditional_log_prob(*model, rows, x),
        "event_log_prob": lambda: jspn.event_log_prob(*model, {1: [1]}, x),
        "marginals": lambda: jspn.marginals(*model, x),
        "variance": lambda: jspn.variance(*model, x),
        "mpe": lambda: jspn.mpe(*model, x),
        "sample": lambda: jspn.sample(*model, jax.random.key(0), evidence=x),
    }
    return race({name: lambda call=call: jax.block_until_ready(call()) for name, call in calls.items()}, 0.4)


def memory() -> dict[str, float]:
    """The peak of the process less the data, after `fit` on some rows and on ten times as many."""
    model, peaks = workloads.tree(1), {}
    for count in (200_000, 2_000_000):
        rows = np.resize(workloads.random_rows(10_000, 910), (count, 910))
        jspn.fit(jspn.cccp(model.circuit), model.params, rows, max_iter=1)
        peaks[str(count)] = peak_gigabytes() - rows.nbytes / 2**30
        del rows
    return peaks


def largest() -> dict[str, float]:
    marks = [time.perf_counter()]
    model = workloads.tree(995)
    marks.append(time.perf_counter())
    with tempfile.TemporaryDirectory() as folder:
        jspn.save(f"{folder}/model.jspn", *model)
        marks.append(time.perf_counter())
        model = jspn.load(f"{folder}/model.jspn")
        marks.append(time.perf_counter())
    seconds = jspn.fit(
        jspn.cccp(model.circuit), model.params, workloads.random_rows(1000, 910), max_iter=2
    ).history.seconds
    times = dict(zip(("build", "save", "load"), np.diff(marks).tolist(), strict=True))
    return times | {
        "size": model.circuit.size,
        "first": seconds[0],
        "iteration": seconds[2] - seconds[1],
        "peak": peak_gigabytes(),
    }


def pieces(arguments: argparse.Namespace) -> dict[str, Run]:
    found: dict[str, Run] = {"machine": lambda: machine() | {"kernel": backend_and_reason()[1]}, "cores": cores}
    found |= {name: lambda name=name: file_model(name) for name in MODELS}
    found |= {"chains": chains, "scaling": scaling, "memory": memory, "largest": largest, "queries": queries}
    found |= (
        speed_leaves.PIECES
        | speed_blocks.PIECES
        | speed_images.PIECES
        | speed_networks.PIECES
        | speed_search.PIECES
        | speed_sequences.PIECES
    )
    found["hclt128"] = lambda: dense("plants", 128, None)
    if arguments.cirkit:
        found["hclt32"] = lambda: dense("plants", 32, arguments.cirkit)
        found[QUAD_GRAPH] = lambda: speed_images.quad_graph(arguments.cirkit)
    for tool in ("deeprob", "spflow") if arguments.tools else ():
        for name in list(MODELS)[:3]:
            found[f"{tool}/{name}"] = lambda tool=tool, name=name: python_tool(tool, name, arguments.tools)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cirkit", metavar="PYTHON", help="of an environment with libcirkit")
    parser.add_argument("--tools", metavar="PYTHON", help="of an environment with SPFlow and DeeProb-kit")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = benchmark_arguments(parser)
    if arguments.worker:
        jnp.ones(1).block_until_ready()
        print(json.dumps(pieces(arguments)[arguments.worker]()))
        return
    records = Records(RESULTS / "speed.json")
    for name in (name for name in pieces(arguments) if name.startswith(tuple(arguments.prefixes or [""]))):
        if arguments.again:
            records.done.pop(name, None)
        command = [sys.executable, __file__, *sys.argv[1:], "--worker", name]
        if name != "cores" and shutil.which("taskset"):
            command = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *command]
        result = records.once(name, lambda command=command: json.loads(subprocess.check_output(command)))
        print(
            name,
            {key: float(f"{value:.4g}") if isinstance(value, float) else value for key, value in result.items()},
            flush=True,
        )
    speed_report.write(records.done)


if __name__ == "__main__":
    main()
