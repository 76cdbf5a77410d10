"""Makes an SDD a circuit, in which every node has all the variables under its node of the vtree.

A node of an SDD may skip variables. Here it is multiplied by "true" over each, along the vtree, so that counts
are right and the circuit multiplies with others on that vtree. That takes a product for each level that a node is
lifted by, so on a deep vtree the circuit can be quadratic in the file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.formats.vtree import Vtree
from jspn.graph.size import Size
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder

TRUE, FALSE = -1, -2  # stand among the numbers of formulas


class Formula(NamedTuple):
    """A literal, or a decision. Its elements are pairs of earlier formulas or TRUE."""

    place: int  # in the vtree
    literal: int = 0
    elements: tuple[tuple[int, int], ...] = ()


def smoothed_size(tree: Vtree, formulas: Sequence[Formula], root: int) -> Size:
    highest = [tree.depth[formula.place] for formula in formulas]  # the least depth at which each is wanted
    for formula in formulas:
        for part in (part for element in formula.elements for part in element if part != TRUE):
            highest[part] = min(highest[part], tree.depth[formula.place] + 1)
    if root >= 0:
        highest[root] = 0
    lifts = sum(tree.depth[formula.place] for formula in formulas) - sum(highest)
    elements, of_true = sum(len(formula.elements) for formula in formulas), Size(1, 0, 2) * len(tree.variable)
    return (
        of_true + Size.of_products(len(tree.children) + lifts + elements, 2) + Size(len(formulas), elements, elements)
    )


class Smoother:
    def __init__(self, tree: Vtree, log_weights: np.ndarray | None) -> None:
        self.tree, self.builder = tree, Builder()
        self.builder.has_hard_zeros = True
        self.log_weights = np.zeros((len(tree.variable), 2)) if log_weights is None else log_weights
        self.true = {
            place: self.builder.table(variable, self.log_weights[variable]) for place, variable in tree.variable.items()
        }
        for place, children in tree.children.items():
            self.true[place] = self.builder.product([self.true[child] for child in children])
        # Of each formula: its node, and that node over each further ancestor of its place, up to the one in `reached`.
        self.lifted: list[list[int]] = []
        self.reached: list[int] = []

    def add(self, formula: Formula) -> int:
        """Formulas are numbered as they are added. It gives the node."""
        if formula.literal:
            variable, value = abs(formula.literal) - 1, int(formula.literal > 0)
            node = self.builder.leaf(Indicator(variable, value))
            if log_weight := self.log_weights[variable, value]:
                node = self.builder.sum([node], [log_weight])
        else:
            sides = self.tree.children[formula.place]
            cases = [self.builder.product(list(map(self.over, element, sides))) for element in formula.elements]
            node = self.builder.sum(cases, np.zeros(len(cases)))
        self.lifted.append([node])
        self.reached.append(formula.place)
        return node

    def over(self, number: int, wanted: int) -> int:
        """The node of a formula, with all the variables under ``wanted``, which is at or above its place."""
        if number == TRUE:
            return self.true[wanted]
        if number == FALSE:
            return self.builder.sum([self.true[wanted]], [-np.inf])
        tree, nodes = self.tree, self.lifted[number]
        while tree.depth[place := self.reached[number]] > tree.depth[wanted]:
            self.reached[number] = parent = tree.parent[place]
            factors = [nodes[-1] if child == place else self.true[child] for child in tree.children[parent]]
            nodes.append(self.builder.product(factors))
        return nodes[tree.depth[place] - tree.depth[wanted] - 1]
