"""Finds disjunctions whose parts have a model in common, which a circuit would count twice.

To decide that is NP-hard in general, so three cheap tests stand in for it. None of them refuses a true d-DNNF.

1. Every formula is evaluated on some thousands of assignments at once, which shows any overlap that is not rare.
2. Parts that imply opposite literals exclude each other. That settles all that c2d and d4 write.
3. For the remaining pairs, a search looks for a common model, in a number of steps proportional to the file.

Sets of variables and of assignments are the bits of integers.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

EXHAUSTIVE_VARIABLES = 12  # the assignments hold every combination of so many, and are random in the others
NUM_ASSIGNMENTS = 2**EXHAUSTIVE_VARIABLES
EVERY_ASSIGNMENT = (1 << NUM_ASSIGNMENTS) - 1
# A step of the search takes about a microsecond, so these cost a small file 20 ms at most, and a large one a fraction
# of the time that reading it takes.
FREE_STEPS, STEPS_PER_PART = 20_000, 8


@dataclass(slots=True, eq=False)
class Models:
    """What is known of the models of a satisfiable, decomposable formula."""

    scope: int
    true: int  # the variables that are true in every model
    false: int
    holds: int  # the assignments, of those that are tried, which are models
    parts: Sequence["Models"] = ()
    is_disjunction: bool = False


ANYTHING = Models(0, 0, 0, EVERY_ASSIGNMENT)  # the models of "true"
Pending = tuple[Models, "Pending"] | None  # a linked list, so that the branches of a search share its tail


def of_literal(literal: int) -> Models:
    variable = abs(literal) - 1
    if variable < EXHAUSTIVE_VARIABLES:
        holds = EVERY_ASSIGNMENT // ((1 << 2**variable) + 1)  # runs of 2**variable ones and zeros in turn
    else:
        holds = int.from_bytes(hashlib.shake_128(variable.to_bytes(8)).digest(NUM_ASSIGNMENTS // 8))
    bit = 1 << variable
    return Models(bit, bit, 0, holds) if literal > 0 else Models(bit, 0, bit, holds ^ EVERY_ASSIGNMENT)


def of_conjunction(parts: Sequence[Models]) -> Models:
    scope, true, false, holds = 0, 0, 0, EVERY_ASSIGNMENT
    for part in parts:
        if common := scope & part.scope:
            raise ValueError(f"a conjunction is not decomposable: two of its parts have variable {common.bit_length()}")
        scope |= part.scope
        true |= part.true
        false |= part.false
        holds &= part.holds
    return Models(scope, true, false, holds, parts)


class OverlapFinder:
    """Checks the disjunctions of one file, which share the steps that the search may take."""

    def __init__(self) -> None:
        self.steps = FREE_STEPS

    def of_disjunction(self, parts: Sequence[Models]) -> Models:
        """Raises a `ValueError` if two parts are found to overlap."""
        scope, true, false, holds, holds_twice = 0, parts[0].true, parts[0].false, 0, 0
        for part in parts:
            holds_twice |= holds & part.holds
            scope |= part.scope
            true &= part.true
            false &= part.false
            holds |= part.holds
        if holds_twice or self._search_finds_overlap(parts):
            raise ValueError(
                "a disjunction is not deterministic: its parts do not exclude each other, so models would be counted "
                "twice; compile the formula to d-DNNF, or load it as .cnf"
            )
        return Models(scope, true, false, holds, parts, is_disjunction=True)

    def _search_finds_overlap(self, parts: Sequence[Models]) -> bool:
        """Half of the steps are kept back, so that one hard disjunction leaves some for the later ones."""
        if len(parts) == 2 and (parts[0].true & parts[1].false or parts[0].false & parts[1].true):
            return False  # the usual decision on one variable
        reserve = self.steps // 2
        self.steps += STEPS_PER_PART * len(parts)
        for group in _undecided_groups(parts):
            for first, second in itertools.combinations(group, 2):
                if self.steps <= reserve:
                    return False
                if self._have_common_model(first, second, reserve):
                    return True
        return False

    def _have_common_model(self, first: Models, second: Models, reserve: int) -> bool:
        """Searches depth first for a choice at each disjunction, such that no variable is both true and false."""
        shared = first.scope & second.scope
        branches: list[tuple[int, int, Pending]] = [
            (first.true | second.true, first.false | second.false, (first, (second, None)))
        ]
        while branches and self.steps > reserve:
            self.steps -= 1
            true, false, pending = branches.pop()
            if true & false:
                continue
            if pending is None:
                return True
            formula, pending = pending
            if not formula.scope & shared & ~(formula.true | formula.false):  # its choices affect nothing else
                branches.append((true, false, pending))
                continue
            self.steps -= len(formula.parts)
            if formula.is_disjunction:
                branches += [(true | part.true, false | part.false, (part, pending)) for part in formula.parts]
            else:
                for part in formula.parts:
                    pending = part, pending
                branches.append((true, false, pending))
        return False


def _undecided_groups(parts: Sequence[Models]) -> Iterator[Sequence[Models]]:
    """Divides the parts by variables that each of them fixes. Only parts of one group can overlap."""
    groups = [parts]
    while groups:
        group = groups.pop()
        fixed, sometimes_true, sometimes_false = -1, 0, 0
        for part in group:
            fixed &= part.true | part.false
            sometimes_true |= part.true
            sometimes_false |= part.false
        deciding = fixed & sometimes_true & sometimes_false
        if not deciding:
            yield group
        else:
            by_values: dict[int, list[Models]] = {}
            for part in group:
                by_values.setdefault(part.true & deciding, []).append(part)
            groups += [each for each in by_values.values() if len(each) > 1]
