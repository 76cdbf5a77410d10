"""Runs ID-SPN, and CCCP after it, on the Twenty Datasets, and writes results/idspn.csv and a table of docs/results.md.

Each data set runs in a process of its own on one core, and its seconds are that process's CPU time, for all the
settings that it tries. Every finished run is saved under RESULTS/idspn/, and is not repeated.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jspn
from experiments import idspn_report, paper
from experiments.records import Records
from experiments.runs import parse, run_on_cores

# Each setting, with the values to try and the one to start from.
SETTINGS = {"split_penalty": ([2, 4, 8, 16], 4), "cluster_penalty": ([0.2, 0.8], 0.2), "max_clusters": ([4, 32], 32)}


class Experiment(paper.Experiment):
    """As for LearnSPN: settings are chosen on validation, and then CCCP fine-tunes the chosen model."""

    def run(self) -> None:
        self.choose_structure(SETTINGS)
        self.records.timed("idspn", lambda: self.candidate(self.settings) | self.on_test(self.model.params))
        self.choose_smoothing()
        self.records.once("finished", lambda: True)

    def structure(self, settings: dict[str, Any]) -> jspn.Model:
        return jspn.id_spn(self.train, self.valid, seed=paper.SEED, progress=False, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments = parse(parser)
    records = {name: Records(arguments.results / "idspn" / f"{name}.json") for name in arguments.datasets}
    if arguments.core is not None:
        (name,) = arguments.datasets
        Experiment(name, records[name]).run()
        return
    run_on_cores(__file__, [[name] for name in records if "finished" not in records[name].done], arguments)
    idspn_report.write(arguments.results)


if __name__ == "__main__":
    main()
