"""Seeded damage to a text file. $JSPN_FUZZ asks for more cases than the quick default."""

import os
import re
import warnings

import numpy as np

import jspn
from jspn.graph.scopes import check_scopes

CASES = int(os.environ.get("JSPN_FUZZ", 150))
WORDS = [
    "0",
    "-1",
    "7",
    "1e999",
    "nan",
    "99999999999999999999",
    '"',
    "{",
    "}",
    ";",
    "(",
    ",",
    "/*",
    "//",
    "\n",
    "é",
    "²",
]


def damaged(text, rng):
    parts = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.integers(1, 3)):
        at, kind = int(rng.integers(len(parts))), int(rng.integers(5))
        replacement = [[], [parts[at]] * 2, [rng.choice(WORDS)], [rng.choice(parts)], [parts[at]]][kind]
        parts = parts[:at] + replacement + parts[at + 1 :] * (kind < 4) or [""]
    return "".join(parts)


def assert_survives_damage(path, text, **options):
    """Each file is a valid model, or gets an error with its line."""
    rng, refused = np.random.default_rng(0), 0
    for _ in range(CASES):
        path.write_text(content := damaged(text, rng), encoding="utf-8")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                circuit, params = jspn.load(path, **options)
        except ValueError as error:
            assert re.search(r"line \d|no row at all", str(error)), content
            assert isinstance(error, jspn.FormatError) or "no row at all" in str(error), content
            refused += 1
        else:
            check_scopes(circuit.graph, str)
            assert (np.asarray(params.log_weights) < np.inf).all(), content
    assert CASES / 4 < refused < CASES
