"""A small table with labels and missing cells: as text, as codes and as a frame."""

import io

import numpy as np
import pandas as pd

CLEAN = "city,height,kids,smokes\nMünchen,1.75,2,no\nOslo,1.6,,yes\nOslo,,0,no\n,1.825,1,yes\nMünchen,1.9,0,no\n"
CODES = [[0, 1.75, 2, 0], [1, 1.6, np.nan, 1], [1, np.nan, 0, 0], [np.nan, 1.825, 1, 1], [0, 1.9, 0, 0]]
FRAME = pd.read_csv(io.StringIO(CLEAN))
