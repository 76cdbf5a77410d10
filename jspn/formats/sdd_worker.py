"""A program that compiles clauses to an SDD with PySDD, in a process of its own.

The C library under PySDD ends its process when it fails, as it does without memory. So `cnf_compilation` runs this file
as a script, which imports nothing of jspn and therefore starts quickly. It reads its task from standard input, as JSON.
"""

import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Clauses = list[list[int]]

STACK_BYTES = 2**29  # the library recurses along its vtree; only the part of a stack that is used takes memory
OTHER_BYTES = 2**27  # for Python itself

# A fixed vtree suits a formula if the work stays in proportion to the clauses. Chains take 5 to 50 elements for each
# literal, and where the vtree does not suit, the number doubles with every few clauses.
ELEMENTS_PER_LITERAL, FREE_ELEMENTS = 100, 2000
MOST_CASES = 256  # of one decision, since an operation on it takes time quadratic in them


class PoorVtreeError(Exception):
    """The diagram grows much faster than the formula."""


def main() -> None:
    task = json.load(sys.stdin)
    _limit_memory(task["memory"] + STACK_BYTES + OTHER_BYTES)
    threading.stack_size(STACK_BYTES)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_compile, task["clauses"], task["orders"], task["sdd"], task["vtree"]).result()


def _limit_memory(num_bytes: float) -> None:
    if sys.platform == "linux" and num_bytes < sys.maxsize:  # other systems do not enforce this limit
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or soft > num_bytes:
            resource.setrlimit(resource.RLIMIT_DATA, (int(num_bytes), hard))


def _compile(clauses: Clauses, orders: list[list[int]], sdd_path: str, vtree_path: str) -> None:
    """Tries a balanced vtree over each order of the variables, and only then lets PySDD search for a vtree.

    That search takes time quadratic in the formula, even where the vtree that it starts from is good.
    """
    for order in orders:
        try:
            root = _FixedVtree(order).conjoined(clauses, 0, len(order))
            break
        except PoorVtreeError:
            continue
    else:
        root = _with_vtree_search(clauses, orders[0])
    root.manager.save(os.fsencode(sdd_path), root)
    root.manager.vtree().save(os.fsencode(vtree_path))


class _FixedVtree:
    """Compiles from the leaves of a balanced vtree upward, so that each clause joins the smallest diagram it can."""

    def __init__(self, order: list[int]) -> None:
        self.manager = _manager(order)
        self.position = {variable: position for position, variable in enumerate(order)}
        self.allowed_elements = FREE_ELEMENTS

    def conjoined(self, clauses: Clauses, start: int, stop: int) -> Any:
        """The conjunction of clauses whose variables are all at the positions from ``start`` to ``stop``."""
        root, across = self.manager.true(), clauses
        if len(clauses) > 1 and stop - start > 1:
            middle = (start + stop) // 2
            left, right, across = Clauses(), Clauses(), Clauses()
            for clause in clauses:
                sides = {self.position[abs(literal)] < middle for literal in clause}
                (left if sides == {True} else right if sides == {False} else across).append(clause)
            root = self.conjoined(left, start, middle) & self.conjoined(right, middle, stop)
        for clause in across:
            root &= _disjunction(self.manager, clause)
            self.allowed_elements += ELEMENTS_PER_LITERAL * len(clause)
            if self.manager.size() > self.allowed_elements or (root.is_decision() and root.node_size() > MOST_CASES):
                raise PoorVtreeError
        return root


def _with_vtree_search(clauses: Clauses, order: list[int]) -> Any:
    """Conjoins the clauses in the order of their last variables, so that the early diagrams have few variables."""

    def place(clause: list[int]) -> tuple[int, int]:
        variables = [abs(literal) for literal in clause] or [0]
        return max(variables), -min(variables)

    manager = _manager(order)
    manager.auto_gc_and_minimize_on()
    root = manager.true()
    for clause in sorted(clauses, key=place):
        root &= _disjunction(manager, clause)
    return root


def _manager(order: list[int]) -> Any:
    from pysdd.sdd import SddManager, Vtree

    return SddManager.from_vtree(Vtree(var_count=len(order), var_order=order, vtree_type="balanced"))


def _disjunction(manager: Any, clause: list[int]) -> Any:
    node = manager.false()
    for literal in clause:
        node |= manager.literal(literal)
    return node


if __name__ == "__main__":
    main()
