"""Runs auto, and each structure on its own, on the Twenty Datasets, and writes docs/results.md's tables.

Each run has a process of its own on one core, and its seconds are that process's CPU time. Every
finished run is saved under RESULTS/quality/, and is not repeated.
"""

import argparse
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import numpy as np
import optax

import jspn
from experiments.records import Records, machine
from experiments.runs import climb, parse, run_on_cores

SEED, BATCH_SIZE, MAX_STEPS, MAX_EPOCHS = 0, 256, 800, 16
PARTS, SMALL_SIZE = ("auto", "small", "hclt", "structures"), 1_000_000
LATENTS = ([8, 16, 32], 16)
MAX_ENUMERATED = 16  # variables


def trained(model: jspn.Model, train: np.ndarray, valid: np.ndarray) -> jspn.Model:
    """Stepwise EM with a falling step, and the best epoch on validation."""
    steps = math.ceil(len(train) / BATCH_SIZE)
    epochs = min(math.ceil(MAX_STEPS / steps), MAX_EPOCHS)
    rule = jspn.cccp(model.circuit, smoothing=0.02 / steps)
    em = jspn.stochastic(rule, optax.linear_schedule(0.5, 0.02, epochs * steps))
    result = jspn.fit(em, model.params, train, valid, epochs, tol=0, batch_size=BATCH_SIZE, seed=SEED, progress=False)
    return model._replace(params=result.params)


STRUCTURES: dict[str, Callable[[np.ndarray, np.ndarray], jspn.Model]] = {
    "chow_liu": lambda train, valid: jspn.chow_liu(train),
    "rat_spn": lambda train, valid: trained(jspn.rat_spn(train, seed=SEED), train, valid),
    "learn_spn": lambda train, valid: jspn.learn_spn(train, seed=SEED),
    "learn_spn bagged": lambda train, valid: jspn.learn_spn(train, seed=SEED, leaves="chow_liu", min_rows=100, bags=4),
    "id_spn": partial(jspn.id_spn, seed=SEED, progress=False),
    "continuous_mixture": partial(jspn.continuous_mixture, seed=SEED),
    "continuous_mixture chow_liu": partial(
        jspn.continuous_mixture, seed=SEED, components="chow_liu", num_components=256
    ),
}


class Experiment:
    def __init__(self, name: str, records: Records) -> None:
        self.records = records
        self.train, self.valid, self._test = jspn.datasets.load(name)
        self.report: jspn.Report | None = None

    def measure(self, piece: str, learn: Callable[[np.ndarray, np.ndarray], jspn.Model]) -> dict[str, Any]:
        def run() -> dict[str, Any]:
            started = time.process_time()
            model = learn(self.train, self.valid)
            result = {"seconds": round(time.process_time() - started, 1), "size": model.circuit.size}
            result |= {"test": mean_log_prob(model, self._test), "log_partition": float(jspn.log_partition(*model))}
            if self.report is None:
                return result | {"valid": mean_log_prob(model, self.valid)}
            if (count := model.circuit.num_variables) <= MAX_ENUMERATED:
                rows = np.array(list(itertools.product((0, 1), repeat=count)))
                result["total_probability"] = np.exp(np.asarray(jspn.log_value(*model, rows), float)).sum()
            return result | {"valid": self.report.valid, "trials": self.report.trials}

        return self.records.timed(piece, run)

    def auto(self, **settings: Any) -> None:
        def learn(train: np.ndarray, valid: np.ndarray) -> jspn.Model:
            model, self.report = jspn.auto(train, valid, seed=SEED, return_report=True, progress=False, **settings)
            return model

        self.measure("auto", learn)

    def small(self) -> None:
        self.auto(max_size=SMALL_SIZE)

    def hclt(self) -> None:
        def score(latents: int) -> float:
            def learn(train: np.ndarray, valid: np.ndarray) -> jspn.Model:
                return trained(jspn.hclt(train, latents, seed=SEED), train, valid)

            return self.measure(f"hclt {latents}", learn)["valid"]

        self.records.once("num_latents", lambda: climb(*LATENTS, score))

    def structures(self) -> None:
        for name, learn in STRUCTURES.items():
            self.measure(name, learn)


def mean_log_prob(model: jspn.Model, rows: np.ndarray) -> float:
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    return float(np.average(np.asarray(jspn.log_prob(*model, distinct), float), weights=repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=PARTS, action="append", help="by default all")
    arguments = parse(parser)

    def records(name: str, part: str) -> Records:
        return Records(arguments.results / "quality" / part / f"{name}.json")

    if arguments.core is not None:
        warnings.filterwarnings("error", ".* was interrupted")  # a run that was cut short is no result
        (name,), (part,) = arguments.datasets, arguments.part
        experiment = Experiment(name, records(name, part))
        getattr(experiment, part)()
        experiment.records.once("machine", machine)
        return
    jobs = itertools.product(arguments.part or PARTS, arguments.datasets)
    waiting = [[name, "--part", part] for part, name in jobs if "machine" not in records(name, part).done]
    run_on_cores(__file__, waiting, arguments)
    from experiments import quality_report

    quality_report.write(arguments.results)


if __name__ == "__main__":
    main()
