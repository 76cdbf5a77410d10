"""Fills the missing cells of a data frame's columns, which keep their types."""

from collections.abc import Mapping, Sequence
from typing import Any

from jspn.tables.arrow_arrays import patched_array
from jspn.tables.table import python_cells


def patched_series(series: Any, cells: Mapping[int, Any], trained_type: Any) -> Any:
    """``cells`` are by row. A column that has none of its own, and so no type to speak of, gets ``trained_type``."""
    import pandas as pd

    rows, new = list(cells), list(cells.values())
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.add_categories([each for each in dict.fromkeys(new) if each not in series.cat.categories])
    whole = pd.Series(python_cells(series.array), series.index, object)
    whole.iloc[rows] = pd.Series(new, dtype=object).to_numpy()
    is_untyped = series.dtype in (object, float) and series.isna().all()
    if not is_untyped and series.dtype == object:
        return whole
    is_labels = isinstance(trained_type, pd.CategoricalDtype)
    try:
        return (
            whole.infer_objects()
            if is_untyped and is_labels
            else whole.astype(trained_type if is_untyped else series.dtype)
        )
    except (TypeError, ValueError):
        return whole.infer_objects()


def patched_native(frame: Any, kept: Sequence[int], fills: Mapping[int, Mapping[int, Any]]) -> Any:
    """The ``kept`` columns of an Arrow or a Polars frame. ``fills`` are by position among those, and by row."""
    import narwhals.stable.v2 as nw

    if type(frame).__module__.startswith("pyarrow"):
        import pyarrow

        in_index = (frame.schema.pandas_metadata or {}).get("index_columns", [])
        own = [index for index, name in enumerate(frame.column_names) if name not in in_index]
        table = pyarrow.table(frame).select([own[index] for index in kept])
        for at, cells in fills.items():
            if cells:
                new = patched_array(table.column(at).combine_chunks(), cells)
                table = table.set_column(at, table.field(at).with_type(new.type), new)
        return table
    wrapped = nw.from_native(frame, eager_only=True)[:, list(kept)]
    for at, cells in fills.items():
        if cells:
            old = wrapped[:, at]
            new = nw.new_series(old.name, list(cells.values()), backend=wrapped.implementation)
            is_untyped = len(cells) == len(old) and old.dtype in (nw.Unknown, nw.Float64)
            wrapped = wrapped.with_columns(new if is_untyped else old.scatter(list(cells), new.cast(old.dtype)))
    return wrapped.to_native()
