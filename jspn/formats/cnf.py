"""Formulas in DIMACS CNF, with the weights of any common dialect. PySDD compiles them."""

import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jspn.formats import sdd
from jspn.formats.text import Source, expect_fields
from jspn.graph.size import Size
from jspn.model.builder import log
from jspn.model.params import Model

START = re.compile(r"(?:\s++|c.*+)*+p\s++w?cnf\s")


def read(source: Source, num_variables: int | None) -> Model:
    formula = _Formula(source, num_variables)
    try:
        from pysdd.sdd import SddManager, Vtree
    except ImportError:
        raise ImportError(f"{source.path} has to be compiled, which needs PySDD: pip install 'jspn[cnf]'") from None
    manager = SddManager.from_vtree(Vtree(var_count=formula.num_variables, vtree_type="balanced"))
    manager.auto_gc_and_minimize_on()
    root = _conjoined(manager, formula.clauses)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "formula.sdd")
        manager.save(os.fsencode(path), root)
        manager.vtree().save(os.fsencode(path.with_suffix(".vtree")))
        return sdd.read(Source(source.path, path.read_text()), path, None, formula.log_weights())


def _conjoined(manager: Any, clauses: list[list[int]]) -> Any:
    """In the order of their last variables, so that what is conjoined early has few of them."""

    def place(clause: list[int]) -> tuple[int, int]:
        variables = [abs(literal) - 1 for literal in clause] or [0]
        return max(variables), -min(variables)

    root = manager.true()
    for clause in sorted(clauses, key=place):
        disjunction = manager.false()
        for literal in clause:
            disjunction = disjunction | manager.literal(literal)
        root = root & disjunction
    return root


class _Formula:
    def __init__(self, source: Source, num_variables: int | None) -> None:
        self.clauses: list[list[int]] = []
        self.weights: dict[int, float] = {}  # of literals
        self.other_weight = 1.0
        lines = [(source.line, line.split()) for line in source.lines()]
        with source.reading():
            source.line, header = next(each for each in lines if each[1][0] == "p")
            expect_fields(header, 4)
            self.is_by_literal, count, num_clauses = header[1] == "wcnf", int(header[2]), int(header[3])
            self.num_variables = count if num_variables is None else num_variables
            if self.num_variables < max(count, 1):
                raise ValueError(f"the file has {count} variables, which is none, or more than num_variables")
            Size(nodes=2 * self.num_variables).require("this formula")
            clause: list[int] = []
            for source.line, fields in lines:
                if fields[0] == "%":  # SATLIB's files end so
                    break
                if fields[0][0] in "cw":
                    self._read_weights(fields)
                elif fields is not header:
                    for literal in map(int, fields):
                        if literal:
                            clause.append(self._checked(literal))
                        else:
                            self.clauses.append(clause)
                            clause = []
            if clause or len(self.clauses) != num_clauses:
                found = f"{len(self.clauses)}{' and an unfinished one' * bool(clause)}"
                raise ValueError(f"the header declares {num_clauses} clauses, but there are {found}")

    def log_weights(self) -> np.ndarray | None:
        """(variables, 2): of each being false and true, if the file has any."""
        literals = [(-variable, variable) for variable in range(1, self.num_variables + 1)]
        table = [[self.weights.get(literal, self.other_weight) for literal in pair] for pair in literals]
        return log(table) if self.weights else None

    def _checked(self, literal: int) -> int:
        if not 0 < abs(literal) <= self.num_variables:
            raise ValueError(f"there is no literal {literal}: the variables are 1 to {self.num_variables}")
        return literal

    def _read_weights(self, fields: list[str]) -> None:
        match fields:
            case ["c", "p", "weight", literal, weight, *_]:
                self._weigh(int(literal), _number(weight))
            case ["w", literal, weight, *_] if self.is_by_literal:
                self._weigh(int(literal), _number(weight))
            case ["w", variable, weight]:  # Cachet's, where −1 gives both literals the weight 1
                share, self.other_weight = _number(weight), 0.5
                self._weigh(int(variable), 1 if share == -1 else share)
                self._weigh(-int(variable), 1 if share == -1 else 1 - share)
            case ["c", "weights", *weights] if weights and re.fullmatch(r"[-+.\deE/]+", "".join(weights)):
                expect_fields(weights, 2 * self.num_variables)
                for place, weight in enumerate(weights):
                    self._weigh((1 + place // 2) * (-1) ** place, _number(weight))
            case ["c", "p", "show", *shown] if len(set(shown) - {"0"}) < self.num_variables:
                raise ValueError(
                    "it asks for a projected count, which jspn does not compute; remove this line to count all"
                )
            case ["c", "p", "weight", *_]:
                raise ValueError("expected a literal and its weight")
            case [word, *_] if word.startswith("w"):
                raise ValueError("expected w, a literal and its weight")

    def _weigh(self, literal: int, weight: float) -> None:
        if not 0 <= weight < math.inf:
            raise ValueError(f"the literal {literal} would have the weight {weight}, which is no finite number from 0")
        self.weights[self._checked(literal)] = weight


def _number(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    return float(numerator) / (float(denominator or 1) or math.nan)
