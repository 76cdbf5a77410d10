"""Makes a formula in d-DNNF a smooth circuit, in which all children of a sum have the same variables.

A child that lacks some is multiplied by "true" over them. Those factors are halved along one balanced tree over the
variables, so that they share their parts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.formats import overlaps
from jspn.graph.size import Size, require_memory
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.variables.variable import Variable


class Formula(NamedTuple):
    node: int
    models: overlaps.Models


TRUE, FALSE = Formula(-1, overlaps.ANYTHING), Formula(-2, overlaps.ANYTHING)


class Smoother:
    def __init__(self, num_variables: int) -> None:
        if num_variables < 1:
            raise ValueError("the formula has no variables; give their number as num_variables=")
        (Size(1, 0, 2) * num_variables + Size.of_products(num_variables, 2)).require("this formula")
        self.num_variables, self.builder = num_variables, Builder()
        self.builder.has_hard_zeros = True
        self._overlaps = overlaps.OverlapFinder()
        self._literals: dict[int, Formula] = {}
        self._true: dict[tuple[int, int], int] = {}

    def literal(self, literal: int) -> Formula:
        if literal not in self._literals:
            if not 0 < abs(literal) <= self.num_variables:
                raise ValueError(f"there is no literal {literal}: the variables are 1 to {self.num_variables}")
            node = self.builder.leaf(Indicator(abs(literal) - 1, int(literal > 0)))
            self._literals[literal] = self._formula(node, overlaps.of_literal(literal))
        return self._literals[literal]

    def conjunction(self, children: Sequence[Formula]) -> Formula:
        if FALSE in children:
            return FALSE
        children = [child for child in children if child is not TRUE]
        if len(children) < 2:
            return children[0] if children else TRUE
        models = overlaps.of_conjunction([child.models for child in children])
        return self._formula(self.builder.product([child.node for child in children]), models)

    def disjunction(self, children: Sequence[Formula]) -> Formula:
        children = [child for child in children if child is not FALSE]
        if len(children) < 2:
            return children[0] if children else FALSE
        models = self._overlaps.of_disjunction([child.models for child in children])
        nodes = [self._over(child, models.scope) for child in children]
        return self._formula(self.builder.sum(nodes, np.zeros(len(nodes))), models)

    def finish(self, root: Formula) -> Model:
        everything = (1 << self.num_variables) - 1
        node = self._over(TRUE if root == FALSE else root, everything)
        node = self.builder.sum([node], [-np.inf]) if root == FALSE else node
        return self.builder.finish(node, [Variable()] * self.num_variables)

    def _formula(self, node: int, models: overlaps.Models) -> Formula:
        if not node % 1024:
            require_memory("the scopes of this formula, so far,", node * self.num_variables // 16)
        return Formula(node, models)

    def _over(self, formula: Formula, scope: int) -> int:
        """Its node, with all the variables of a scope that contains its own."""
        if formula.models.scope == scope:
            return formula.node
        true = self._true_over(scope & ~formula.models.scope, 0)
        return true if formula is TRUE else self.builder.product([formula.node, true])

    def _true_over(self, bits: int, first: int) -> int:
        """Over the variables that ``bits`` marks, counted from ``first``."""
        lowest, highest = (bits & -bits).bit_length() - 1, bits.bit_length() - 1
        if (key := (bits >> lowest, first + lowest)) not in self._true:
            if lowest == highest:
                self._true[key] = self.builder.table(first + lowest, [0, 0])
            else:
                level = ((first + lowest) ^ (first + highest)).bit_length() - 1
                middle = ((first + highest) >> level << level) - first
                halves = (
                    self._true_over(bits & ((1 << middle) - 1), first),
                    self._true_over(bits >> middle, first + middle),
                )
                self._true[key] = self.builder.product(halves)
        return self._true[key]
