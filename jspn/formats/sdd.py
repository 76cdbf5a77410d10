"""Sentential decision diagrams (Darwiche, 2011), as circuits with f(x) = 1 where the formula holds and 0 elsewhere.

A node of an SDD may skip variables. Here it is multiplied by "true" over each, along the vtree, so that counts
are right and the circuit multiplies with others on that vtree.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jspn.data.variables import Variable
from jspn.formats import vtree
from jspn.formats.text import Source, expect_fields
from jspn.leaves.indicator import Indicator
from jspn.model.draft import Draft
from jspn.model.params import Model
from jspn.tables.files import PathLike, decode_text, read_bytes

TRUE, FALSE = -1, -2


class Formula(NamedTuple):
    node: int  # in the draft, or TRUE or FALSE
    place: int = 0  # in the vtree


class Smoother:
    def __init__(self, tree: vtree.Vtree) -> None:
        self.tree, self.draft, self.lifted = tree, Draft(), dict[tuple[int, int], int]()
        self.true = {place: self.draft.table(variable, [0, 0]) for place, variable in tree.variable.items()}
        for place, children in tree.children.items():
            self.true[place] = self.draft.product([self.true[child] for child in children])

    def over(self, formula: Formula, wanted: int) -> int:
        """The node of a formula that is not false, with all the variables under a node of the vtree."""
        if formula.node == TRUE:
            return self.true[wanted]
        node, place = formula
        while place != wanted:
            if place == self.tree.root:
                raise ValueError(f"a node for vtree node {formula.place} stands where only those under {wanted} can")
            parent = self.tree.parent[place]
            if (node, parent) not in self.lifted:
                factors = [node if child == place else self.true[child] for child in self.tree.children[parent]]
                self.lifted[node, parent] = self.draft.product(factors)
            node, place = self.lifted[node, parent], parent
        return node

    def literal(self, place: int, literal: int) -> Formula:
        if self.tree.variable.get(place) != abs(literal) - 1:
            raise ValueError(f"variable {abs(literal)} is not at node {place} of the vtree")
        return Formula(self.draft.leaf(Indicator(abs(literal) - 1, int(literal > 0))), place)

    def decision(self, place: int, primes: list[Formula], subs: list[Formula]) -> Formula:
        if place not in self.tree.children:
            raise ValueError(f"{place} is not an inner node of the vtree")
        if len(set(primes)) < len(primes) or (len(primes) > 1 and Formula(TRUE) in primes):
            raise ValueError("its primes do not exclude each other")
        elements = [pair for pair in zip(primes, subs, strict=True) if Formula(FALSE) not in pair]
        cases = [self.draft.product(list(map(self.over, pair, self.tree.children[place]))) for pair in elements]
        return Formula(self.draft.sum(cases, np.zeros(len(cases))), place) if cases else Formula(FALSE)


def read(source: Source, path: Path, vtree_path: PathLike | None) -> Model:
    lines = vtree.counted_lines(source, "sdd")
    smoother, formulas, line_of = Smoother(_vtree_of(source, path, vtree_path)), dict[int, Formula](), {}
    unused: dict[int, int] = {}  # the line of each node, and 0 once it is used
    with source.reading():
        for source.line, (kind, *fields) in lines:
            if kind not in ("T", "F", "L", "D"):
                raise ValueError(f"{kind!r} is not a kind of node")
            numbers = list(map(int, fields))
            expect_fields([kind, *fields], 4 + 2 * numbers[2] if kind == "D" else 4 if kind == "L" else 2)
            if numbers[0] in formulas:
                raise ValueError(f"node {numbers[0]} is defined twice")
            if kind == "D":
                parts = [formulas[number] for number in numbers[3:]]
                root = smoother.decision(numbers[1], parts[::2], parts[1::2])
                unused.update(dict.fromkeys(numbers[3:], 0))
            else:
                root = smoother.literal(*numbers[1:]) if kind == "L" else Formula(TRUE if kind == "T" else FALSE)
            formulas[numbers[0]], unused[numbers[0]], line_of[root.node] = root, source.line, source.line
        if (stray := min(line for line in unused.values() if line)) < source.line:
            raise source.error("this node is not under the last one; is the file damaged?", stray)

    draft, tree = smoother.draft, smoother.tree
    whole = draft.sum([smoother.true[tree.root]], [-np.inf]) if root.node == FALSE else smoother.over(root, tree.root)
    draft.has_hard_zeros = True
    return source.finish(draft, whole, line_of, [Variable()] * len(tree.variable))


def _vtree_of(source: Source, path: Path, given: PathLike | None) -> vtree.Vtree:
    beside = path.with_name(path.name.removesuffix(".gz")).with_suffix(".vtree")
    found = given or next((each for each in (beside, beside.with_suffix(".vtree.gz")) if each.exists()), None)
    if found is None:
        raise source.error(
            f"an SDD needs its vtree, but there is no {beside.name} beside it; name the file with load(..., vtree=)", 1
        )
    return vtree.read(Source(found, decode_text(found, read_bytes(found))[0]))
