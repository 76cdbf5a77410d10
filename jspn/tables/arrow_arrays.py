"""Makes Arrow arrays of cells, and changes single cells of an array, which keeps its type."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jspn.tables.texts import text_of


def arrow_array(cells: list[Any]) -> Any:
    """An array of the cells. Those of several types become text, which loses none of them."""
    import pyarrow as pa

    types = {float if isinstance(cell, float) else type(cell) for cell in cells if cell is not None}
    if len(types) <= 1 or types == {int, float}:
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([None if cell is None else text_of(cell) for cell in cells], pa.string())


def patched_array(old: Any, cells: Mapping[int, Any]) -> Any:
    """The array with new cells in some rows."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if (plain := _without_views(old.type)) != old.type:
        return patched_array(old.cast(plain), cells).cast(old.type)
    if pa.types.is_dictionary(old.type):
        values = patched_array(old.dictionary_decode(), cells)
        dictionary = pa.concat_arrays([old.dictionary.cast(values.type), values.drop_null()]).unique()
        indices = pc.index_in(values, dictionary).cast(old.type.index_type)
        return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=old.type.ordered)
    new = arrow_array(list(cells.values()))
    try:
        new = new.cast(old.type)
    except pa.ArrowException:
        if not pc.all(old.is_null(nan_is_null=True)).as_py():
            raise
        old = pa.nulls(len(old), new.type)  # a column without cells has no type worth keeping
    sources = np.arange(len(old))
    sources[list(cells)] = len(old) + np.arange(len(cells))
    return pa.concat_arrays([old, new]).take(sources)


def _without_views(own: Any) -> Any:
    """The same type, but with an ordinary layout for text and bytes: Arrow cannot select from their views."""
    import pyarrow as pa

    if pa.types.is_dictionary(own):
        return pa.dictionary(own.index_type, _without_views(own.value_type), own.ordered)
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(own), own)
