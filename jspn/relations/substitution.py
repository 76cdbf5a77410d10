"""Chooses how each order or sum is kept: by a difference in the place of one of its columns, or by rejection."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jspn.columns.grids import grid_of
from jspn.errors import DataError
from jspn.relations.balances import MIN_BROKEN, SHUFFLED_ROWS, is_beyond_chance, is_like
from jspn.variables.forms import Form
from jspn.variables.relations import Balance, Cells, Order, Rounding

MAX_ENTROPY_GAIN = 1.0  # nats that a difference may have beyond its column, whose spikes it would otherwise blur
# A difference costs some queries their exactness, so it must be this much narrower than the column that it replaces.
# That is a correlation of about 0.97. At a third, differences began to make imputation worse.
MAX_RELATIVE_SPREAD = 1 / 4
# The loose orders must all hold in this share of rows with independent cells, or else rejection could take too long.
MIN_ACCEPTED, INDEPENDENT_ROWS = 0.02, 2000


class Profile(NamedTuple):
    """Of a column of numbers."""

    step: float  # of its grid, or 0
    rounding: Rounding
    entropy: float
    has_negatives: bool
    is_mostly_missing: bool

    @classmethod
    def of(cls, cells: np.ndarray) -> "Profile":
        grid = grid_of(values := np.unique(_some(cells)))
        with np.errstate(over="ignore"):
            is_single = (values.astype(np.float32) == values).all() and (values % 2**-8).any()
        rounding = Rounding(grid.decimals, 3e-7 if is_single else 1e-13)
        return cls(grid.step, rounding, _entropy(cells), np.fmin.reduce(cells) < 0, np.isnan(cells).mean() > 0.5)


@dataclass
class Substitution:
    """The balances that were accepted so far: by the column that they replace, or else as loose orders."""

    cells: Cells
    forms: dict[str, Form]
    replaceable: list[str]
    by_column: dict[str, list[Balance]] = field(default_factory=dict)
    orders: list[Order] = field(default_factory=list)
    _profiles: dict[str, Profile] = field(default_factory=dict)

    def offer(self, balances: list[Balance]) -> None:
        """Accepts those that the search found, if they hold in every row, say something new, and can be kept.

        The tight ones come first, since they take columns. The loose ones follow, from the shortest.
        """
        loose = []
        for balance in filter(None, map(self._confirmed, balances)):
            if not self._replaced(balance, must_be_tight=True):
                loose.append(balance)
        for balance in sorted(loose, key=lambda each: len(each.signs)):
            if not (balance.is_exact or self._follows(balance) or self._left_to_rejection(balance)):
                self._replaced(balance, must_be_tight=False)

    def _confirmed(self, balance: Balance) -> Balance | None:
        """A candidate as it holds in all rows, perhaps exactly. None if it breaks, is not new, or may be chance."""
        if self._follows(balance) and self._follows(Balance(balance.lesser, balance.greater)):
            return None
        remainder = self.rounding([balance]).remainder(balance, self.cells)
        balance = balance._replace(is_exact=bool(np.fmax.reduce(remainder) == 0))
        if balance.is_exact and len(balance.lesser) < len(balance.greater):
            balance = Balance(balance.lesser, balance.greater, is_exact=True)
        if not np.fmin.reduce(remainder) >= 0 or (not balance.is_exact and self._follows(balance)):
            return None
        return balance if is_beyond_chance(balance, remainder, self.cells) else None

    def require(self, balance: Balance) -> None:
        """Accepts one that a user listed."""
        if not is_like(balance, self.forms):
            raise DataError(f"the columns of {balance} differ in their units")
        remainder = self.rounding([balance]).remainder(balance, self.cells)
        if (is_broken := self.rounding([balance]).is_broken(balance, self.cells)).any():
            row = int(is_broken.argmax())
            by = f"{abs(remainder[row]):.12g}" + " seconds" * self.forms[balance.greater[0]].is_temporal
            raise DataError.at(row, None, f"it breaks {balance} by {by}, as {is_broken.sum():,} rows do in all")
        if np.isnan(remainder).all():
            raise DataError(f"no row has all the cells of {balance}")
        if self._follows(balance) and (not balance.is_exact or self._follows(Balance(balance.lesser, balance.greater))):
            return
        if self._replaced(balance, must_be_tight=True) or self._left_to_rejection(balance):
            return
        if self._replaced(balance, must_be_tight=False):
            return
        if not (choices := self._choices(balance)):
            raise DataError(f"{balance} needs a column to replace, but the other relations have taken all of its own")
        self.by_column.setdefault(choices[0], []).append(balance)

    def keep_signs(self) -> None:
        """A stock that is computed as opening + bought - sold may turn negative. If it never was, that is rejected."""
        for name, balances in self.by_column.items():
            if not self._profile(name).has_negatives and any(self._may_turn_negative(name, each) for each in balances):
                self.orders.append(Order(Balance((name,), ()), self.rounding(balances)))

    def _may_turn_negative(self, name: str, balance: Balance) -> bool:
        """Whether the column does when it is computed from a difference and operands that are independent."""
        rng = np.random.default_rng(0)
        cells = {each: rng.choice(_some(self.cells[each]), INDEPENDENT_ROWS) for each in balance.signs}
        difference = rng.choice(_some(self.rounding([balance]).remainder(balance, self.cells)), INDEPENDENT_ROWS)
        computed = balance.signs[name] * (difference - balance.remainder(cells, without=name))
        return bool((computed < 0).mean() >= MIN_BROKEN / 2)

    def _replaced(self, balance: Balance, must_be_tight: bool) -> bool:
        """Gives a column's place to the balance's difference, and says whether any column suited."""
        remainder = self.rounding([balance]).remainder(balance, self.cells)
        for name in self._choices(balance):
            is_tight = balance.is_exact or _is_tighter(remainder, self.cells[name])
            if (is_tight or not must_be_tight) and self._suits(name, balance, remainder):
                self.by_column.setdefault(name, []).append(balance)
                return True
        return False

    def _left_to_rejection(self, balance: Balance) -> bool:
        """Makes the balance a loose order, unless too few draws would then be accepted, and says whether it did."""
        if balance.is_exact:
            return False
        orders, rng = [*self.orders, Order(balance, self.rounding([balance]))], np.random.default_rng(0)
        names = dict.fromkeys(name for each in orders for name in each.balance.signs)
        cells = {name: rng.choice(_some(self.cells[name]), INDEPENDENT_ROWS) for name in names}
        if np.any([order.is_broken(cells) for order in orders], axis=0).mean() > 1 - MIN_ACCEPTED:
            return False
        self.orders = orders
        return True

    def rounding(self, balances: list[Balance]) -> Rounding:
        own = [self._profile(name).rounding for each in balances for name in each.signs]
        return Rounding(max(each.decimals for each in own), max(each.precision for each in own))

    def _profile(self, name: str) -> Profile:
        if name not in self._profiles:
            self._profiles[name] = Profile.of(self.cells[name])
        return self._profiles[name]

    def _follows(self, balance: Balance) -> bool:
        """Whether its remainder is a positive combination of accepted ones and of columns that are never negative."""
        from scipy.optimize import nnls

        accepted, names = [], dict.fromkeys(balance.signs)
        balances = [each for own in self.by_column.values() for each in own] + [each.balance for each in self.orders]
        for _ in range(2):  # those further away seldom matter, and a balance too many does no harm
            accepted = [each for each in balances if names.keys() & each.signs.keys()]
            names |= dict.fromkeys(name for each in accepted for name in each.signs)
        if not accepted:
            return False
        known = [each.signs for each in accepted]
        known += [Balance(each.lesser, each.greater).signs for each in accepted if each.is_exact]
        known += [{name: 1} for name in names if not self._profile(name).has_negatives]
        matrix = np.array([[signs.get(name, 0) for signs in known] for name in names], float)
        return bool(nnls(matrix, np.array([balance.signs.get(name, 0) for name in names], float))[1] < 1e-6)

    def _choices(self, balance: Balance) -> list[str]:
        """The columns that it could replace, from the most natural: a total, or the end of a span."""

        def is_free(name: str) -> bool:
            held = self.by_column.get(name, [])
            fits = not any(
                each.is_exact or balance.is_exact or each.signs[name] != balance.signs[name] for each in held
            )
            return name in self.replaceable and fits and name not in self._sources(balance.signs.keys() - {name})

        def preference(name: str) -> tuple[object, ...]:
            """A column that is mostly missing would, as an operand, leave the difference mostly unknown."""
            is_alone, own = (name,) in (balance.greater, balance.lesser), self._profile(name)
            is_greater = name in balance.greater or balance.is_exact
            return is_alone, own.is_mostly_missing, is_greater, own.entropy, self.replaceable.index(name)

        return sorted(filter(is_free, balance.signs), key=preference, reverse=True)

    def _sources(self, names: set[str]) -> set[str]:
        """These columns, and all that they are computed from."""
        waiting = list(names)
        while waiting:
            new = {name for each in self.by_column.get(waiting.pop(), []) for name in each.signs} - names
            names, waiting = names | new, [*waiting, *new]
        return names

    def _suits(self, name: str, balance: Balance, remainder: np.ndarray) -> bool:
        """Whether the column, computed from the others, keeps its sign, its grid and its spikes."""
        if balance.is_exact:
            return True
        own, steps = self._profile(name), [self._profile(each).step for each in balance.signs]
        could_turn_negative = balance.lesser == (name,) and len(steps) == 2 and self.forms[name].meaning != "date"
        leaves_grid = own.step and not all(step and round(step / own.step, 6) % 1 == 0 for step in steps)
        if leaves_grid or (could_turn_negative and not own.has_negatives):
            return False
        return _entropy(remainder) <= _entropy(self.cells[name][~np.isnan(remainder)]) + MAX_ENTROPY_GAIN


def _some(cells: np.ndarray) -> np.ndarray:
    seen = cells[~np.isnan(cells)]
    return seen[:: len(seen) // SHUFFLED_ROWS + 1]


def _is_tighter(remainder: np.ndarray, cells: np.ndarray) -> bool:
    return _spread(remainder) <= MAX_RELATIVE_SPREAD * _spread(cells[~np.isnan(remainder)])


def _spread(cells: np.ndarray) -> float:
    """The mean distance from the median. Outliers move it less than a deviation, and no spike makes it 0."""
    some = _some(cells)
    return float(abs(some - np.median(some)).mean())


def _entropy(cells: np.ndarray) -> float:
    counts = np.unique(_some(cells), return_counts=True)[1]
    return float(np.log(counts.sum()) - counts @ np.log(counts) / counts.sum())
