"""Reproduces the experiments of Zhao, Poupart and Gordon (2016), and writes docs/results.md's tables.

    python -m experiments.paper [DATASET ...] [--results FOLDER] [--workers N]

Each data set runs in a process of its own on one core, and its seconds are that process's CPU
time. Every finished run is saved under FOLDER/paper/, and is not repeated.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import numpy as np
from scipy.stats import wilcoxon

import jspn
from experiments.records import Records, machine
from experiments.runs import climb, parse, run_on_cores

SEED, MAX_ITER, TOLERANCE, SHRINK, PAPER_SMOOTHING = 0, 50, 1e-3, 0.8, 1e-3
RULES = {"pgd": jspn.pgd, "eg": jspn.eg, "sma": jspn.sma, "cccp": jspn.cccp}
# Each setting of LearnSPN, with the values to try and the one to start from.
SETTINGS = {
    "g_factor": ([2, 3, 4.5, 6.5, 9, 13, 20], 6.5),
    "max_clusters": ([2, 8, 32], 2),
    "smoothing": ([0.02, 0.05, 0.1, 0.2, 0.5, 1, 2], 0.2),
    "cluster_start": (["principal", "hub"], "principal"),
}
SMOOTHINGS = ([PAPER_SMOOTHING, 0.01, 0.03, 0.1, 0.3, 1, 3, 10], 0.3)


class Experiment:
    def __init__(self, name: str, records: Records) -> None:
        self.records = records
        self.train, self.valid, self.test = jspn.datasets.load(name)
        self.distinct = jspn.Batch(*np.unique(self.train, axis=0, return_counts=True))
        self.models: dict[str, jspn.Model] = {}

    def run(self) -> None:
        self.choose_structure(SETTINGS)
        self.records.timed("learnspn", lambda: self.candidate(self.settings) | self.on_test(self.model.params))
        self.choose_smoothing()
        for name in RULES:
            self.records.timed(f"converge {name}", lambda name=name: self.converge(name))
        for name in ("pgd", "eg", "sma"):
            self.records.timed(f"schedule {name}", lambda name=name: self.keep_every_step(name))
        self.records.once("finished", lambda: True)

    def choose_structure(self, choices: dict[str, tuple[list[Any], Any]]) -> None:
        self.records.once("machine", lambda: machine() | {"jspn": jspn.__version__, "seed": SEED})
        settings = {name: start for name, (_, start) in choices.items()}
        for name, (values, start) in choices.items():
            settings[name] = climb(
                values, start, lambda value, name=name: self.candidate(settings | {name: value})["valid"]
            )
        self.settings = self.records.once("settings", lambda: settings)
        self.models = {key: model for key, model in self.models.items() if key == str(settings)}

    def choose_smoothing(self) -> None:
        self.fine_tuned(PAPER_SMOOTHING)
        best = climb(*SMOOTHINGS, lambda smoothing: self.fine_tuned(smoothing)["valid"])
        self.records.once(
            "smoothing", lambda: max(best, PAPER_SMOOTHING, key=lambda each: self.fine_tuned(each)["valid"])
        )

    def structure(self, settings: dict[str, Any]) -> jspn.Model:
        return jspn.learn_spn(self.train, seed=SEED, **settings)

    def learn(self, settings: dict[str, Any]) -> jspn.Model:
        if str(settings) not in self.models:
            self.models[str(settings)] = self.structure(settings)
        return self.models[str(settings)]

    @property
    def model(self) -> jspn.Model:
        return self.learn(self.settings)

    def candidate(self, settings: dict[str, Any]) -> dict[str, Any]:
        def score() -> dict[str, Any]:
            started = time.process_time()
            circuit, params = self.learn(settings)
            sizes = {
                "size": circuit.size,
                "parameters": circuit.num_parameters,
                "learning": round(time.process_time() - started, 2),
            }
            return sizes | {"valid": float(jspn.objective(circuit, params, self.valid))}

        return self.records.timed("structure " + " ".join(f"{name}={value}" for name, value in settings.items()), score)

    def on_test(self, params: jspn.Params) -> dict[str, float]:
        """Reported, and never chosen by. The signed-rank test compares rows with those before fine-tuning."""
        ours, learned = (
            np.asarray(jspn.log_prob(self.model.circuit, p, self.test), float) for p in (params, self.model.params)
        )
        if np.array_equal(ours, learned):
            return {"test": ours.mean(), "p": 1.0, "direction": 0}
        greater = wilcoxon(ours, learned, alternative="greater").pvalue
        return {"test": ours.mean(), "p": wilcoxon(ours, learned).pvalue, "direction": 1 if greater < 0.5 else -1}

    def fine_tuned(self, smoothing: float) -> dict[str, Any]:
        def run() -> dict[str, Any]:
            patience = None if smoothing == PAPER_SMOOTHING else 3
            result = self.fit(
                jspn.cccp(self.model.circuit, smoothing), self.model.params, valid=self.valid, patience=patience
            )
            return {"valid": result.history.valid.max(), "best": result.best_iteration, **self.on_test(result.params)}

        return self.records.timed(f"fine-tune {smoothing}", run)

    def fit(self, rule: jspn.Rule, params: jspn.Params, **options: Any) -> jspn.FitResult:
        result = jspn.fit(rule, params, self.distinct, max_iter=MAX_ITER, tol=TOLERANCE, progress=False, **options)
        if result.reason == "interrupted":
            raise KeyboardInterrupt
        return result

    def converge(self, name: str) -> dict[str, Any]:
        jax.clear_caches()  # so that each rule pays for its own compilation
        started, times = time.process_time(), [0.0]
        start = jspn.random_params(self.model.circuit, jax.random.key(SEED))
        result = self.fit(
            RULES[name](self.model.circuit), start, callback=lambda _: times.append(time.process_time() - started)
        )
        return {
            "train": result.history.train.round(6).tolist(),
            "times": np.round(times, 2).tolist(),
            "reason": result.reason,
        }

    def keep_every_step(self, name: str) -> dict[str, Any]:
        """The schedule of the author's program: no line search, and a smaller rate after each fall."""
        circuit, rate, curve = self.model.circuit, 1.0, []
        params = jspn.random_params(circuit, jax.random.key(SEED))
        while True:
            moved, info = RULES[name](circuit, rate, line_search=False).step(params, self.distinct)
            if not np.isfinite(info.objective):
                return {"train": curve, "reason": "diverged"}
            curve.append(round(float(info.objective), 6))
            change = curve[-1] - curve[-2] if len(curve) > 1 else np.inf
            if len(curve) > MAX_ITER or abs(change) < TOLERANCE or not info.accepted:
                return {
                    "train": curve,
                    "reason": "tolerance" if abs(change) < TOLERANCE else "max_iter" if info.accepted else "diverged",
                }
            if change < 0:
                rate *= SHRINK
                moved = RULES[name](circuit, rate, line_search=False).update(params, self.distinct)
            params = moved


def main() -> None:
    arguments = parse(
        argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    )
    records = {name: Records(arguments.results / "paper" / f"{name}.json") for name in arguments.datasets}
    if arguments.core is not None:
        (name,) = arguments.datasets
        Experiment(name, records[name]).run()
        return
    run_on_cores(__file__, [[name] for name in records if "finished" not in records[name].done], arguments)
    from experiments import paper_report

    paper_report.write(arguments.results)


if __name__ == "__main__":
    main()
