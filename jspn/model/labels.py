"""Between labelled tables and the codes that a circuit works with."""

from typing import TYPE_CHECKING

import numpy as np

from jspn.data.batch import Rows
from jspn.data.checks import check_domains
from jspn.model.circuit import Circuit
from jspn.tables.matching import Unknown, as_numbers
from jspn.tables.rows import as_matrix

if TYPE_CHECKING:
    import pandas as pd


def encode(circuit: Circuit, table: Rows, unknown: Unknown = "error") -> np.ndarray:
    """A table as an array of (rows, variables): in the circuit's order, with labels as codes.

    Every function that takes rows does this itself. Call it to prepare rows for your own `jax.jit`,
    or with ``unknown="missing"`` to treat a label that was not seen in training as missing.

    >>> pets = jspn.learn_spn(pd.DataFrame({"pet": ["cat", "dog"]}))
    >>> jspn.encode(pets.circuit, pd.DataFrame({"pet": ["Dog", "fish"]}), unknown="missing").tolist()
    [[1.0], [nan]]
    """
    if unknown not in ("error", "missing"):
        raise ValueError(f"unknown must be 'error' or 'missing', not {unknown!r}")
    rows, single = as_matrix(table, circuit.variables, unknown)
    return np.asarray(rows[0] if single else rows, float)


def decode(circuit: Circuit, rows: Rows) -> "pd.DataFrame":
    """A DataFrame with the circuit's names and labels. Leading axes become its rows.

    >>> pets = jspn.learn_spn(pd.DataFrame({"pet": ["cat", "dog"]}))
    >>> jspn.decode(pets.circuit, [[1], [0]])["pet"].tolist()
    ['dog', 'cat']
    """
    import pandas as pd

    x = np.asarray(as_numbers(rows, circuit.variables), float)
    x, _ = as_matrix(x.reshape(-1, x.shape[-1]) if x.ndim > 2 else x, circuit.variables)
    check_domains(circuit.schema, x)
    columns = {}
    for index, (variable, values) in enumerate(zip(circuit.variables, x.T, strict=True)):
        if variable.labels is not None:
            values = pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), list(variable.labels))
        elif variable.kind != "real":
            values = pd.array(values, "Int64") if np.isnan(values).any() else values.astype(np.int64)
        columns[index if variable.name is None else variable.name] = values
    return pd.DataFrame(columns)
