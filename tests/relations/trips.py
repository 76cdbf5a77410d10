"""An invented table of taxi trips with each kind of relation, and a check of them that does not use jspn."""

import numpy as np
import pandas as pd

FUNCTIONS = ("borough = f(zone)", "bank = f(borough)")
BALANCES = ("total = fare + tip + toll", "start <= end")


def trips(count, seed=0):
    rng, share = np.random.default_rng(seed), 1 / np.arange(1, 25)
    zone, seconds = rng.choice(24, count, p=share / share.sum()), rng.lognormal(6.5, 0.5, count).round()
    start = pd.Timestamp("2022-05-01") + pd.to_timedelta(rng.integers(20 * 86400, size=count), "s")
    card = rng.random(count) < 0.6
    fare = (2 * (3 + seconds / 70 * rng.lognormal(0, 0.15, count))).round() / 2
    is_tipped = card & (rng.random(count) < 0.9)
    tip, toll = (is_tipped * fare * rng.uniform(0.1, 0.3, count)).round(2), 5.76 * (rng.random(count) < 0.1)
    return pd.DataFrame(
        {
            "start": start,
            "end": start + pd.to_timedelta(seconds, "s"),
            "zone": [f"z{each}x" for each in zone],
            "borough": [f"b{each % 6}x" for each in zone],
            "bank": np.where(zone % 6 < 2, "north", "south"),
            "payment": np.where(card, "card", "cash"),
            "fare": fare,
            "tip": tip,
            "toll": toll,
            "total": (fare + tip + toll).round(2),
        }
    )


def broken(frame):
    """For each row and relation. A missing cell counts as a break."""
    zone, borough = (pd.to_numeric(frame[name].astype(str).str[1:-1], "coerce") for name in ("zone", "borough"))
    holds = [
        zone % 6 == borough,
        frame["bank"].astype(str) == np.where(borough < 2, "north", "south"),
        abs(frame["total"] - frame["fare"] - frame["tip"] - frame["toll"]) < 1e-6,
        pd.to_datetime(frame["start"]) <= pd.to_datetime(frame["end"]),
    ]
    return ~pd.DataFrame(dict(zip(FUNCTIONS + BALANCES, holds, strict=True)))


def with_missing_cells(frame, share, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)
