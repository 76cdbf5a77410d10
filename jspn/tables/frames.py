"""Data frames in and out: pandas, Arrow, and through narwhals Polars and the like."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jspn.errors import DataError
from jspn.tables.column import column_of
from jspn.tables.table import Table


def is_frame(x: Any) -> bool:
    return any(hasattr(type(x), name) for name in ("iloc", "schema")) and hasattr(type(x), "columns")


def is_named_row(x: Any) -> bool:
    return hasattr(x, "iloc") and not is_frame(x) and any(isinstance(key, str) for key in x.index)


def table_of(x: Any, missing: Sequence[str] | None = None, day_first: bool | None = None) -> Table:
    """A data frame, a Series as one row, or an array of any objects."""
    if isinstance(x, Table):
        return x
    import pandas as pd

    if not is_frame(x) and not isinstance(x, pd.Series):
        array = np.atleast_2d(x)
        return Table(None, tuple(column_of(pd.Series(cells, dtype=array.dtype), "rows") for cells in array.T))
    frame = x.to_frame().T if isinstance(x, pd.Series) else as_pandas(x)
    keys = tuple(frame.columns.tolist())
    names = None if keys == tuple(range(len(keys))) else tuple(map(str, keys))
    columns = (column_of(frame.iloc[:, index], "frame", missing, day_first=day_first) for index in range(len(keys)))
    return Table(names, tuple(columns), keys=keys)


def as_pandas(frame: Any) -> Any:
    """With every cell exact: whole numbers do not become floats for the sake of their missing cells."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    if hasattr(frame, "iloc"):
        return frame
    if type(frame).__module__.startswith("pyarrow"):
        return frame.to_pandas(integer_object_nulls=True, use_threads=False)
    wrapped = nw.from_native(frame, pass_through=True)
    if not isinstance(wrapped, nw.DataFrame):
        raise DataError(f"a {type(frame).__name__} does not hold its rows; collect it into a data frame first")
    return pd.DataFrame({series.name: _pandas_series(series) for series in wrapped.iter_columns()})


def _pandas_series(series: Any) -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category")
    if dtype == nw.Datetime and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype in (nw.String, nw.Boolean) and series.null_count() == len(series):  # objects would not show the type
        return pd.Series(series.to_list(), dtype="string" if dtype == nw.String else "boolean")
    is_complete = (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count()
    if is_complete or dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)
