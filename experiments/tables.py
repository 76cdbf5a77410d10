"""Scores jspn on five mixed tables and on tables of extreme shapes, and writes docs/results.md's tables.

    python experiments/tables.py [TABLE ...] [--parts PART ...] [--arf PYTHON]

It needs the folder ../shared, and xgboost-cpu. Each piece has a process of its own on one core, and its seconds are CPU
time, compilation included. Every finished piece is saved under RESULTS/tables/, and is not repeated.
"""

import argparse
import importlib.util
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import jspn
from experiments import tables_report
from experiments.records import ROOT, SHARED, Records
from experiments.runs import parse, run_on_cores
from jspn.sklearn import SPNClassifier, SPNImputer

IMPUTED_ROWS, HIDDEN_SHARE = 5000, 0.3
Scores = dict[str, Any]


def yardstick() -> Any:
    """It has this script's name, so it is imported by its path."""
    spec = importlib.util.spec_from_file_location("yardstick", SHARED / "yardsticks" / "tables.py")
    assert spec is not None and spec.loader is not None
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), round(time.process_time() - started, 1)


def off_grid_or_range(train: pd.DataFrame, drawn: pd.DataFrame) -> float:
    """The share of rows with a number beyond its column's extremes, or with more decimals than the column has."""
    is_off = np.zeros(len(drawn), bool)
    for name in train.select_dtypes("number"):
        known, cells = train[name].to_numpy(float), drawn[name].to_numpy(float)
        is_off |= (cells < known.min()) | (cells > known.max())
        for decimals in range(7):
            if (known.round(decimals) == known).all():
                is_off |= cells.round(decimals) != cells
                break
    return float(is_off.mean())


class Table:
    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.name, self.arguments, self.yardstick = name, arguments, yardstick()
        self.train, self.test = self.yardstick.load(name)

    def of_draws(self, drawn: pd.DataFrame) -> Scores:
        return {
            "realism": self.yardstick.realism(self.train, drawn),
            "near_copies": self.yardstick.near_copies(self.train, self.test, drawn),
            "off_grid": off_grid_or_range(self.train, drawn),
        }

    def drawn(self, model: jspn.Model, seed: int = 0) -> pd.DataFrame:
        return jspn.decode(model.circuit, jspn.sample(*model, jax.random.key(seed), len(self.train)))

    def auto(self) -> Scores:
        (model, report), seconds = timed(lambda: jspn.auto(self.train, return_report=True))
        drawn, first = timed(lambda: self.drawn(model))
        _, later = timed(lambda: self.drawn(model, 1))
        print(report, file=sys.stderr)
        if self.name == tables_report.PICTURED:
            tables_report.picture(self.train, drawn, self.arguments.results / "tables.png")
        times = {"seconds": seconds, "first_draw_seconds": first, "draw_seconds": later}
        return self.of_draws(drawn) | times | {"size": model.circuit.size}

    def learn(self) -> Scores:
        """The command, from its start to its end."""
        with tempfile.TemporaryDirectory() as folder:
            self.train.to_csv(f"{folder}/train.csv", index=False)
            command = [sys.executable, "-m", "jspn", "learn", f"{folder}/train.csv", "-o", f"{folder}/model.jspn"]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            return self.of_draws(self.drawn(jspn.load(f"{folder}/model.jspn"))) | {"seconds": round(seconds, 1)}

    def arf(self) -> Scores:
        labels = [name for name in self.train if name not in self.yardstick.numbers(self.train)]
        with tempfile.TemporaryDirectory() as folder:
            self.train.to_csv(f"{folder}/train.csv", index=False)
            script = ROOT / "experiments" / "rivals" / "adversarial_forest.py"
            command = [self.arguments.arf, script, f"{folder}/train.csv", f"{folder}/drawn.csv", *labels]
            seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            drawn = pd.read_csv(f"{folder}/drawn.csv", dtype=dict.fromkeys(labels, str), keep_default_na=False)
        return self.of_draws(drawn) | {"seconds": round(seconds, 1)}

    def imputation(self) -> Scores:
        truth = self.train[:IMPUTED_ROWS]
        gaps = self.yardstick.with_gaps(truth)
        filled = {
            "auto": SPNImputer(method="auto").fit_transform(gaps),
            "forest": self.yardstick.forest_imputation(gaps),
        }
        return {method: self.yardstick.imputation_error(truth, gaps, each) for method, each in filled.items()}

    def auc(self) -> Scores:
        target = self.yardstick.TARGET[self.name]
        classifier = SPNClassifier(method="auto", unknown="missing").fit(
            self.train.drop(columns=target), self.train[target]
        )
        whole, truth, scores = self.test.drop(columns=target), self.test[target], {}
        for ending, cells in [("", whole), ("_hidden", self.yardstick.with_gaps(whole, HIDDEN_SHARE))]:
            scores[f"auto{ending}"] = float(roc_auc_score(truth, classifier.predict_proba(cells)[:, 1]))
            scores[f"boosting{ending}"] = self.yardstick.boosting_auc(
                self.train, cells.assign(**{target: truth}), target
            )
        return scores


def orders(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """An invented table with skew, spikes, labels, and a column that others determine."""
    region, age = rng.integers(8, size=count), rng.integers(18, 90, count)
    quantity, price = 1 + rng.poisson(1 + region / 3), rng.lognormal(2 + age / 60, 0.7).round(2)
    discount = np.where(rng.random(count) < 0.7, 0, rng.choice([5, 10, 25], count))
    distance = rng.gamma(1 + region, 20)
    numbers = {"age": age, "quantity": quantity, "price": price, "discount": discount, "distance": distance}
    return pd.DataFrame(numbers).assign(
        region=np.array(list("ABCDEFGH"))[region],
        total=(quantity * price * (1 - discount / 100)).round(2),
        days=1 + rng.poisson(distance / 40),
        weight=(quantity * rng.lognormal(0, 0.4, count)).round(1),
        returned=rng.random(count) < 0.3 / (1 + age / 20),
    )


def extreme_rows(name: str) -> tuple[Any, Any]:
    """Training and test rows."""
    rng = np.random.default_rng(0)
    if name == "tall":
        return orders(1_000_000, rng), orders(10_000, rng)
    if name == "wide":  # eight hidden factors, and noise
        rows = np.sinh(rng.normal(size=(6000, 8)) @ rng.normal(0, 0.3, (8, 500)) + rng.normal(0, 0.4, (6000, 500)))
        return rows[:5000], rows[5000:]
    train, test = yardstick().load("adult")
    return train[:100], test[:5000]


def extreme(name: str, method: str) -> Scores:
    train, test = extreme_rows(name)
    if method == "auto":
        model, seconds = timed(lambda: jspn.auto(train))
    else:
        columns = jspn.auto(train, effort=1e-6).circuit.variables
        model, seconds = timed(lambda: jspn.learn_spn(train, variables=columns))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    score = np.mean(jspn.log_prob(*model, jspn.encode(model.circuit, test, unknown="missing")))
    return {"test_ll": float(score), "seconds": seconds, "gigabytes": round(gigabytes, 2)}


def parts_of(name: str, arguments: argparse.Namespace) -> list[str]:
    if name in tables_report.EXTREMES:
        parts = ["auto", "learn_spn"]
    else:
        parts = ["auto", "learn", "imputation", *["auc"] * (name in yardstick().TARGET), *["arf"] * bool(arguments.arf)]
    return [part for part in parts if part in (arguments.parts or parts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", help="auto, learn, imputation, auc, arf or learn_spn; by default all")
    parser.add_argument("--arf", metavar="PYTHON", default="", help="an interpreter that has arfpy")
    arguments = parse(parser, [*tables_report.NAMES, *tables_report.EXTREMES])
    if not (SHARED / "tables").is_dir():
        parser.error("the tables and their yardstick are in ../shared, which is not there")
    if arguments.core is not None:
        (name,), (part,) = arguments.datasets, arguments.parts
        is_extreme = name in tables_report.EXTREMES
        compute = (lambda: extreme(name, part)) if is_extreme else getattr(Table(name, arguments), part)
        Records(arguments.results / "tables" / f"{name}-{part}.json").timed(part, compute)
        return
    pieces = [(name, part) for name in arguments.datasets for part in parts_of(name, arguments)]
    run_on_cores(__file__, [[name, "--parts", part, "--arf", arguments.arf] for name, part in pieces], arguments)
    tables_report.write(arguments.results)


if __name__ == "__main__":
    main()
