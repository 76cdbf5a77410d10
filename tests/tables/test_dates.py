"""Only a whole date is read as one, and it is read as its writer meant it."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.tables.dates import parse_date, spell_like

FORMATS = ["%Y/%m/%d %H:%M:%S", "%d.%m.%y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%a, %d %B %Y %H:%M:%S.%f GMT%z"]


@pytest.mark.parametrize("format", FORMATS)
def test_dates_are_read_and_spelled_as_strftime_writes_them(format):
    rng = np.random.default_rng(0)
    zone = dt.timezone(-dt.timedelta(hours=2, minutes=30)) if "%z" in format else None
    start = dt.datetime(1969, 1, 1, tzinfo=zone)
    dates = [start + dt.timedelta(seconds=seconds) for seconds in rng.integers(100 * 365 * 86400, size=50).tolist()]
    texts = [date.strftime(format) for date in dates]
    assert [parse_date(text, True) for text in texts] == dates
    assert [spell_like(texts, date, True) for date in dates] == texts


@pytest.mark.parametrize(
    "cells",
    [["may", "june"], ["1-2", "3-4"], ["10A", "11A"], ["3rd", "4th"], ["May 2020", "Jun 2020"]],
)
def test_a_part_of_a_date_is_a_label(cells):
    (variable,) = jspn.learn_spn(pd.DataFrame({"a": cells * 2})).circuit.variables
    assert set(variable.labels) == set(cells)
