"""The order of the entries of a UAI table, on which three kinds of writer disagree.

- The competitions, and jspn, let the last variable of a scope change fastest. In a Bayesian network that is the child.
- pgmpy 1.1 lets the first variable of a Bayesian network's scope change fastest, and so the child slowest.
- pyAgrum 3.3 lets the child change fastest, and then the parents from the first to the last. In a Markov network the
  order of a scope means nothing: a comment above each table, such as ``# {2, 0}``, lists its variables, fastest first.
  Without that comment they are taken to rise, as they do in a factor that was made from a set.

A file does not say who wrote it. The sums of its rows and its layout usually do, and otherwise the user has to.
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from jspn.formats.text import Source
from jspn.networks.network import ROW_TOLERANCE

TableOrder = Literal["uai", "pyagrum", "pgmpy"]
ORDERS: tuple[TableOrder, ...] = get_args(TableOrder)

# Both ways of reading a table may give rows that nearly add up to 1, as for a good medical test. Rounding explains
# why one way misses 1 by a few times as much as the other, but not by this many times.
CLEARLY_CLOSER = 100
EXACT = 1e-12  # sums that are closer to 1 than this differ only by the rounding of float64
LISTED_BY_PYAGRUM = re.compile(r"#\s*+\{(\d++(?:,\s*+\d++)*+)\}")


class Listing(NamedTuple):
    """The factors of a UAI file, with their entries as the file lists them."""

    source: Source
    is_bayesian: bool  # the file says BAYES, and its scopes are a family for each variable
    sizes: Sequence[int]
    scopes: Sequence[tuple[int, ...]]
    scope_lines: Sequence[int]
    entries: Sequence[np.ndarray]

    def tables(self, order: TableOrder) -> list[np.ndarray]:
        """The table of each factor, with an axis for each variable of its scope."""
        tables = []
        for scope, listed, entries in zip(self.scopes, self._slowest_first(order), self.entries, strict=True):
            table = entries.reshape([self.sizes[variable] for variable in listed])
            tables.append(table.transpose([listed.index(variable) for variable in scope]))
        return tables

    def order(self) -> TableOrder:
        """The order that the file shows. It is an error if two orders are possible and give different tables."""
        first, *others = self._possible_orders()
        for other in others:
            for line, ours, theirs in zip(self.scope_lines, self.tables(first), self.tables(other), strict=True):
                if not np.array_equal(ours, theirs):
                    raise self.source.error(
                        f"the table of this scope could be in the order of the UAI competitions or in that of {other}, "
                        f"whose files look like this one; pass table_order={first!r} or {other!r}, or --table-order",
                        line,
                    )
        return first

    def _slowest_first(self, order: TableOrder) -> Sequence[tuple[int, ...]]:
        """The variables of each scope, from the one that changes slowest in its table to the fastest."""
        if order == "pyagrum" and self.is_bayesian:
            return [(*reversed(scope[:-1]), scope[-1]) for scope in self.scopes]
        if order == "pyagrum":
            comments = [tuple(map(int, each.split(","))) for each in LISTED_BY_PYAGRUM.findall(self.source.text)]
            fastest_first = {tuple(sorted(listed)): listed for listed in comments}
            rising = [tuple(sorted(scope)) for scope in self.scopes]
            return [fastest_first.get(scope, scope)[::-1] for scope in rising]
        if order == "pgmpy" and self.is_bayesian:
            return [scope[::-1] for scope in self.scopes]
        return self.scopes

    def _possible_orders(self) -> list[TableOrder]:
        lines = self.source.text.split("\n")
        after_scopes = lines[self.scope_lines[-1] :]
        if self.is_bayesian:
            child_fastest, child_slowest = self._worst_row("uai"), self._worst_row("pgmpy")
            if child_slowest <= ROW_TOLERANCE:
                if child_fastest > min(ROW_TOLERANCE, CLEARLY_CLOSER * child_slowest):
                    return ["pgmpy"]
                if child_slowest <= CLEARLY_CLOSER * child_fastest and self._is_spaced_as_by_pgmpy(after_scopes):
                    return ["uai", "pgmpy"]
            # People also name their scopes in comments, or indent their tables, so only both together are pyAgrum's.
            has_names = all(re.search(r"#[^|]*$", lines[line - 1]) for line in self.scope_lines)
            is_spaced = _is_spaced_as_by_pyagrum(after_scopes)
            if has_names and is_spaced:
                return ["pyagrum"]
            return ["uai", "pyagrum"] if has_names or is_spaced else ["uai"]
        if re.search(r"#\s*nbr (Nodes|Factors)", self.source.text):
            return ["pyagrum"]
        has_a_mark = LISTED_BY_PYAGRUM.search(self.source.text) or _is_spaced_as_by_pyagrum(after_scopes)
        return ["uai", "pyagrum"] if has_a_mark else ["uai"]

    def _worst_row(self, order: TableOrder) -> float:
        """By how much a row misses 1, at most, among the tables that have parents."""
        misses = (abs(table.sum(-1) - 1).max() for table in self.tables(order) if table.ndim > 1)
        return float(max([EXACT, *misses]))

    def _is_spaced_as_by_pgmpy(self, after_scopes: list[str]) -> bool:
        """pgmpy writes one blank line, and then two lines for each table, with no blank line between tables."""
        blank, *lines = "\n".join(after_scopes).rstrip().split("\n")
        return not blank.strip() and len(lines) == 2 * len(self.scopes) and all(map(str.strip, lines))


def _is_spaced_as_by_pyagrum(after_scopes: list[str]) -> bool:
    """pyAgrum indents its rows by two spaces, and ends them with a space, which an editor may have removed.

    It also writes two blank lines before the tables of a Bayesian network.
    """
    rows = [line for line in after_scopes if len(line.partition("#")[0].split()) > 1]
    if not rows or not all(re.match(r"  \S", row) for row in rows):
        return False
    return all(row.endswith(" ") for row in rows) or not "".join(after_scopes[:2]).strip()
