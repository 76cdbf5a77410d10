"""Compiles clauses to a circuit, through an SDD that PySDD makes in another process."""

import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import csgraph, csr_array

from jspn.errors import FormatError
from jspn.formats import sdd, sdd_worker
from jspn.formats.sdd_worker import Clauses
from jspn.formats.text import Source
from jspn.graph.size import memory_limit
from jspn.model.params import Model


def compiled_formula(path: object, clauses: Clauses, num_variables: int, log_weights: np.ndarray | None) -> Model:
    """The conjunction of a file's clauses. ``log_weights`` may weigh the literals, as (variables, 2)."""
    try:
        importlib.import_module("pysdd.sdd")
    except ImportError:
        raise ImportError(f"{path} has to be compiled, which needs PySDD: pip install 'jspn[cnf]'") from None
    with tempfile.TemporaryDirectory() as folder:
        sdd_path, vtree_path = Path(folder, "formula.sdd"), Path(folder, "formula.vtree")
        task = {
            "clauses": clauses,
            "orders": [list(range(1, num_variables + 1)), _neighbours_together(clauses, num_variables)],
            "memory": memory_limit(),
            "sdd": str(sdd_path),
            "vtree": str(vtree_path),
        }
        _run_worker(path, json.dumps(task))
        return sdd.read(Source(path, sdd_path.read_text("utf-8")), sdd_path, vtree_path, log_weights)


def _run_worker(path: object, task: str) -> None:
    done = subprocess.run(
        [sys.executable, "-P", sdd_worker.__file__],
        input=task,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},  # so that it finds the same PySDD
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        ending = signal.strsignal(-done.returncode) if done.returncode < 0 else f"exit status {done.returncode}"
        cause = "; ".join([str(ending), *done.stdout.strip().splitlines()[-1:]])
        raise FormatError(
            f"{path}: PySDD failed to compile this formula ({cause}). If it ran out of memory, jspn.set_memory_limit "
            "or $JSPN_MEMORY_LIMIT allows it more; or compile the formula with c2d or d4, and load the .nnf file"
        )


def _neighbours_together(clauses: Clauses, num_variables: int) -> list[int]:
    """An order of the variables in which those of a clause are close, by the reverse Cuthill-McKee algorithm.

    The graph has a node for each variable and each clause, so that a long clause does not make it dense.
    """
    variables = np.array([abs(literal) - 1 for clause in clauses for literal in clause], np.int32)
    size = num_variables + len(clauses)
    owners = np.repeat(np.arange(num_variables, size, dtype=np.int32), np.array(list(map(len, clauses)), int))
    order = csgraph.reverse_cuthill_mckee(csr_array((np.ones(len(owners)), (variables, owners)), shape=(size, size)))
    return [node + 1 for node in order.tolist() if node < num_variables]
