"""The paper's experiment on one data set."""

import io
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

import jspn
from jspn.cli.arguments import RULES
from jspn.cli.files import check_output, print_result
from jspn.cli.learn import FINE_TUNING_SMOOTHING
from jspn.storage.replacing import replacing

COLUMNS = ("method", "iterations", "seconds", "train", "valid", "test", "stopped")


def compare(arguments: Namespace) -> None:
    from matplotlib.figure import Figure

    train, valid, test = jspn.datasets.load(arguments.dataset)
    output, figure = (
        Path(arguments.output or f"{arguments.dataset}-convergence.png"),
        Figure((6.4, 4), layout="constrained"),
    )
    check_output(str(output))
    if output.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{output} needs the ending of a picture, such as .png, .svg or .pdf")
    runs: list[dict[str, Any]] = []

    def record(method: str, params: jspn.Params, seconds: float, iterations: int = 0, reason: str = "") -> None:
        scores = [float(jspn.objective(circuit, params, rows)) for rows in (train, valid, test)]
        runs.append(dict(zip(COLUMNS, (method, iterations, seconds, *scores, reason), strict=True)))
        print(f"{method}: done in {seconds:.1f} s", file=sys.stderr)

    def run(method: str, rule: jspn.Rule, params: jspn.Params, valid: Any = None) -> jspn.History:
        result = jspn.fit(rule, params, train, valid, arguments.max_iter)
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        record(method, result.params, float(result.history.seconds[-1]), result.iterations, result.reason)
        return result.history

    started = time.perf_counter()
    circuit, learned = jspn.learn_spn(train, seed=arguments.seed)
    record("LearnSPN", learned, time.perf_counter() - started)
    start = jspn.random_params(circuit, jax.random.key(arguments.seed))
    curves = {name.upper(): run(name.upper(), getattr(jspn, name)(circuit), start) for name in RULES}
    run("LearnSPN + CCCP", jspn.cccp(circuit, FINE_TUNING_SMOOTHING), learned, valid)

    ax = jspn.plot.convergence(curves, ax=figure.subplots())
    ax.axhline(runs[0]["train"], color="grey", linestyle="--", linewidth=1, label="LearnSPN's weights")
    ax.set(title=f"{arguments.dataset}: four rules from one random start", ylabel="mean training log-likelihood")
    ax.legend()
    picture = io.BytesIO()
    figure.savefig(picture, format=output.suffix[1:].lower(), dpi=150)
    with replacing(output) as stream:
        stream.write(picture.getvalue())

    lines = [
        f"{arguments.dataset}: {len(train):,} training rows, {circuit.num_variables} variables, "
        f"a circuit of size {circuit.size:,}",
        "",
        "{:16}{:>11}{:>9}{:>10}{:>10}{:>10}  {}".format(*COLUMNS),
        *("{:16}{:11}{:9.1f}{:10.3f}{:10.3f}{:10.3f}  {}".format(*run.values()).rstrip() for run in runs),
        "",
        f"The first rule's seconds include compilation. Figure: {output}",
    ]
    print_result(
        arguments,
        {"dataset": arguments.dataset, "size": circuit.size, "figure": str(output), "runs": runs},
        "\n".join(lines),
    )
