"""Between labelled tables and the codes that a circuit works with."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jspn.data.batch import Rows
from jspn.door.checks import check_domains, outside_domains
from jspn.door.rows import as_rows, flat_batch
from jspn.model.circuit import Circuit
from jspn.tables.encoding import Unknown
from jspn.tables.values import as_series
from jspn.variables.differences import Differences
from jspn.variables.variable import Variable

if TYPE_CHECKING:
    import pandas as pd


def encode(circuit: Circuit, table: Rows, unknown: Unknown = "error") -> np.ndarray:
    """A table as an array of (rows, variables): in the circuit's order, with labels as codes, and any differences.

    Every function that takes rows does this itself. Call it to prepare rows for your own `jax.jit`,
    or with ``unknown="missing"`` to treat as missing each label or number that its variable cannot take.

    >>> pets = jspn.learn_spn(pd.DataFrame({"pet": ["cat", "dog"]}))
    >>> jspn.encode(pets.circuit, pd.DataFrame({"pet": ["Dog", "fish"]}), unknown="missing").tolist()
    [[1.0], [nan]]
    """
    if unknown not in ("error", "missing"):
        raise ValueError(f"unknown must be 'error' or 'missing', not {unknown!r}")
    x = np.asarray(as_rows(table, circuit.variables, unknown), float)
    return np.where(outside_domains(circuit.schema, x), np.nan, x) if unknown == "missing" else x


def decode(circuit: Circuit, rows: Rows) -> "pd.DataFrame":
    """A DataFrame with the names, labels and types of the training columns. Leading axes become its rows.

    Numbers are rounded to what a column held: whole numbers, cents, or days. A difference gives back its column.

    >>> pets = jspn.learn_spn(pd.DataFrame({"pet": ["cat", "dog"]}))
    >>> jspn.decode(pets.circuit, [[1], [0]])["pet"].tolist()
    ['dog', 'cat']
    """
    import pandas as pd

    x = np.asarray(flat_batch(rows, circuit.variables).x, float)
    check_domains(circuit.schema, x)
    differences = Differences.of(circuit.variables)
    frame = pd.DataFrame(dict(enumerate(map(as_series, differences.columns, differences.columns_of(x).T))))
    return frame.set_axis(pd.Index(list(map(_key, differences.columns, range(x.shape[1])))), axis=1)


def _key(variable: Variable, index: int) -> Any:
    if variable.name is None:
        return index
    key = variable.form and variable.form.key
    return key if key is not None and str(key) == variable.name else variable.name
