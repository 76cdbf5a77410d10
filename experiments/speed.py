"""Times one jitted CCCP update beside its yardsticks, and writes the tables of docs/performance.md.

    python -m experiments.speed [PIECE ...] [--again] [--cirkit PYTHON] [--tools PYTHON]

It needs the folder ../shared. Each piece runs in a process of its own, so first calls compile
from nothing. Finished pieces are kept in results/speed.json. It runs on JAX's default back
end; "two devices" are its first two, or the one that it has.
"""

import argparse
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jspn
from experiments import speed_blocks, speed_images, speed_leaves, speed_report, workloads
from experiments.records import RESULTS, SHARED, Records, machine
from experiments.timing import Run, peak_gigabytes, race, rival, rival_on_a_tree, update

MODELS = {
    **{f"zhao/{name}.spn.txt": name.split(".")[0] for name in ("nltcs", "plants", "jester.spncc", "book", "ad")},
    **{f"psdd/{name}.psdd": name.split("-")[0] for name in ("ad", "bnetflix", "kdd-6k")},
}
ON_ONE_CORE = speed_leaves.ON_ONE_CORE | speed_blocks.ON_ONE_CORE | speed_images.ON_ONE_CORE
QUAD_GRAPH = "images/quad graph"  # on one core too, but only with --cirkit


def file_model(name: str) -> dict[str, float]:
    sys.path.append(str(SHARED / "yardsticks"))
    import circuits
    import native
    import plain_jax

    path = SHARED / "models" / name
    nodes, rows = circuits.read_circuit(path), circuits.read_rows(MODELS[name])
    yardsticks = {"plain": plain_jax} | ({"native": native} if native.serves(nodes) else {})
    runs = {key: module.make_pass(nodes, rows) for key, module in yardsticks.items()}
    return race(runs | {"two": update(jspn.load(path), rows, 2), "one": update(jspn.load(path), rows, 1)})


def python_tool(tool: str, name: str, python: str) -> dict[str, float]:
    model, rows = jspn.load(SHARED / "models" / name), jspn.datasets.load(MODELS[name]).train[:2000]
    with tempfile.TemporaryDirectory() as folder:
        jspn.export(f"{folder}/model", *model, format=tool)
        np.save(f"{folder}/rows.npy", rows)
        result = rival(python, "python_tools.py", tool, f"{folder}/model", f"{folder}/rows.npy")
    difference = np.abs(np.asarray(jspn.log_prob(*model, rows)) - result["log_likelihoods"]).max()
    return {tool: result["seconds"], "largest difference": float(difference)} | race({"two": update(model, rows, 2)}, 1)


def dense(dataset: str, latents: int, cirkit: str | None) -> dict[str, float]:
    rows = jspn.datasets.load(dataset).train
    model = jspn.hclt(rows, latents)
    runs = {"two": update(model, rows, 2)}
    if cirkit is None:
        matrix = jnp.ones((3072, 3072))
        times = race(runs | {"matmul": lambda: jnp.matmul(matrix, matrix).block_until_ready()}, 5)
        edges = (rows.shape[1] - 1) * latents**2 + latents
        return times | {
            "flops": 6 * edges * len(rows) / times["two"],
            "matmul flops": 2 * len(matrix) ** 3 / times["matmul"],
        }
    epoch = rival_on_a_tree(cirkit, "cirkit_epoch.py", model, rows)
    return race(runs, 4) | {"cirkit": epoch["seconds"], "cirkit batch": epoch["batch_size"]}


def mini_batches(dataset: str) -> dict[str, float]:
    """The fastest epoch of `fit` with each optimizer, on one device and on two, in turns."""
    rows = jspn.datasets.load(dataset).train
    circuit, params = jspn.hclt(rows, 64)
    optimizers = {"em": jspn.stochastic(jspn.cccp(circuit), 0.1), "adam": jspn.optimizer(circuit, optax.adam(0.01))}
    times: dict[str, float] = {}
    for (name, optimizer), _, count in itertools.product(optimizers.items(), range(2), (1, 2)):
        options = {"max_iter": 4, "tol": 0, "batch_size": 1024, "devices": jax.devices()[:count]}
        epoch = np.diff(jspn.fit(optimizer, params, rows, **options).history.seconds).min()
        times[f"{name} {count}"] = min(float(epoch), times.get(f"{name} {count}", np.inf))
    return times


def back_end() -> dict[str, Any]:
    return machine() | {
        "platform": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
    }


def chains() -> dict[str, float]:
    update(workloads.chain(30), workloads.random_rows(1000, 30), 2)()  # so that neither pays for JAX's start
    return race({str(n): update(workloads.chain(n), workloads.random_rows(1000, n), 2) for n in (100, 2000)}, 0.5)


def scaling() -> dict[str, float]:
    small, large, rows = workloads.tree(10), workloads.tree(100), workloads.random_rows(20_000, 910)
    return race(
        {"base": update(small, rows[:2000], 2), "rows": update(small, rows, 2), "edges": update(large, rows[:2000], 2)}
    )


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
    found: dict[str, Run] = {"machine": back_end}
    found |= {name: lambda name=name: file_model(name) for name in MODELS}
    found |= {"chains": chains, "scaling": scaling, "memory": memory, "largest": largest, "queries": queries}
    found |= ON_ONE_CORE | {"first answers": speed_leaves.first_answers}
    for dataset in ("plants", "bnetflix"):
        found[f"hclt128/{dataset}"] = lambda dataset=dataset: dense(dataset, 128, None)
        found[f"batches/{dataset}"] = lambda dataset=dataset: mini_batches(dataset)
        if arguments.cirkit:
            found[f"hclt32/{dataset}"] = lambda dataset=dataset: dense(dataset, 32, arguments.cirkit)
    if arguments.cirkit:
        found[QUAD_GRAPH] = lambda: speed_images.quad_graph(arguments.cirkit)
    for tool in ("deeprob", "spflow") if arguments.tools else ():
        for name in (name for name in MODELS if name.startswith("zhao")):
            found[f"{tool}/{name}"] = lambda tool=tool, name=name: python_tool(tool, name, arguments.tools)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefixes", nargs="*", metavar="PIECE", help="run the pieces whose names start so")
    parser.add_argument("--again", action="store_true", help="measure them again, even if they are finished")
    parser.add_argument("--cirkit", metavar="PYTHON", help="of an environment with libcirkit")
    parser.add_argument("--tools", metavar="PYTHON", help="of an environment with SPFlow and DeeProb-kit")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not (SHARED / "yardsticks").is_dir():
        parser.error("the yardsticks and models are in ../shared, which is not there")
    os.environ.setdefault("JSPN_DATA", str(SHARED / "data"))
    if arguments.worker:
        jax.config.update("jax_num_cpu_devices", 1 if arguments.worker in (*ON_ONE_CORE, QUAD_GRAPH) else 2)
        jnp.ones(1).block_until_ready()
        print(json.dumps(pieces(arguments)[arguments.worker]()))
        return
    records = Records(RESULTS / "speed.json")
    for name in (name for name in pieces(arguments) if name.startswith(tuple(arguments.prefixes or [""]))):
        if arguments.again:
            records.done.pop(name, None)
        command = [sys.executable, __file__, *sys.argv[1:], "--worker", name]
        if name in (*ON_ONE_CORE, QUAD_GRAPH) and shutil.which("taskset"):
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
