"""What the searches for relations share: a few rows that rule out most candidates, and the bar against chance."""

import numpy as np

SAMPLE_ROWS, FIRST_ROWS, RARE_ROWS = 1024, 128, 8
CHANCE = 1e-4  # that a search finds anything among independent columns


def sample_rows(x: np.ndarray) -> np.ndarray:
    """Rows in a random order, and then some where a column that is nearly constant is not."""
    rows = np.random.default_rng(0).choice(len(x), min(len(x), SAMPLE_ROWS), replace=False)
    if len(rows) == len(x):
        return rows
    rare = [rows[:0]]
    for cells in x.T:
        values, counts = np.unique(cells[rows][~np.isnan(cells[rows])], return_counts=True)
        if counts.sum() - counts.max(initial=0) < RARE_ROWS:
            usual = values[counts.argmax()] if len(values) else np.inf
            rare.append(np.flatnonzero((cells != usual) & ~np.isnan(cells))[:RARE_ROWS])
    return np.append(rows, np.setdiff1d(np.concatenate(rare), rows)[: 4 * SAMPLE_ROWS])


def bar(num_columns: int, num_terms: int) -> float:
    """The log-probability, under independence, below which a relation among so many of the columns is believed."""
    return float(np.log(CHANCE) - num_terms * np.log(2 * num_columns))
