"""Draws as many rows as a table has from arfpy's adversarial random forest, at its defaults.

Usage: adversarial_forest.py TRAIN.csv DRAWN.csv LABEL_COLUMN ... Prints its CPU seconds. It runs in an environment of
its own: pip install arfpy "pandas<2.2" "numpy<2" "scikit-learn<1.5"
"""

import sys
import time

import numpy as np
import pandas as pd
from arfpy.arf import arf

train = pd.read_csv(sys.argv[1], dtype=dict.fromkeys(sys.argv[3:], str), keep_default_na=False)
np.random.seed(0)  #  arfpy draws from NumPy's global state
started = time.process_time()
forest = arf(train, verbose=False, random_state=0)
forest.forde()
seconds = time.process_time() - started
drawn = forest.forge(len(train))
whole = [name for name in train if train[name].dtype.kind == "i"]
drawn.assign(**{name: drawn[name].astype(float).round() for name in whole}).to_csv(sys.argv[2], index=False)
print(seconds)
