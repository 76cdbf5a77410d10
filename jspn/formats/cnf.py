"""Formulas in DIMACS CNF, with the weights of any common dialect."""

import math
import re

import numpy as np

from jspn.formats.cnf_compilation import compiled_formula
from jspn.formats.text import Source, expect_fields
from jspn.graph.size import Size
from jspn.model.builder import log
from jspn.model.params import Model

# A MaxSAT file of 2022 or later has no header, and marks its hard clauses with h.
START = re.compile(r"(?:\s++|c.*+|\d[-\d \t]*+\n)*+(p\s++w?p?cnf\s|h[ \t]++-?\d)")
MAXSAT = "this is a MaxSAT problem, whose clauses have weights; jspn reads only weights of literals"


def read(source: Source, num_variables: int | None) -> Model:
    formula = _Formula(source, num_variables)
    return compiled_formula(source.path, formula.clauses, formula.num_variables, formula.log_weights())


class _Formula:
    def __init__(self, source: Source, num_variables: int | None) -> None:
        self.source = source
        self.clauses: list[list[int]] = []
        self.weights: dict[int, float] = {}  # of literals
        self.weight_lines: dict[int, int] = {}
        self.unlisted_weight = 1.0  # of both literals of a variable that has no weight
        self.shown: set[int] = set()  # the variables that the count is projected on
        self.projection_line: int | None = None
        lines = [(source.line, line.split()) for line in source.lines()]
        with source.reading():
            source.line, header = next(each for each in lines if each[1][0] in ("p", "h"))
            self._refuse_maxsat(header, has_weight_lines=any(fields[0] == "w" for _, fields in lines))
            expect_fields(header, 4)
            self.is_by_literal, count, num_clauses = header[1].startswith("w"), int(header[2]), int(header[3])
            self.num_variables = count if num_variables is None else num_variables
            if self.num_variables < max(count, 1):
                raise ValueError(f"the file has {count} variables, which is none, or more than num_variables")
            Size(nodes=2 * self.num_variables).require("this formula")
            source.require_few_values(2 * self.num_variables)
            self._read_body([line for line in lines if line[1] is not header], num_clauses)
            self._refuse_projection(count)
            self._complete_weights()

    def log_weights(self) -> np.ndarray | None:
        """(variables, 2): of each being false and true, if the file has any."""
        literals = [(-variable, variable) for variable in range(1, self.num_variables + 1)]
        table = [[self.weights.get(literal, self.unlisted_weight) for literal in pair] for pair in literals]
        return log(table) if self.weights else None

    @staticmethod
    def _refuse_maxsat(header: list[str], has_weight_lines: bool) -> None:
        """MaxSAT shares the header ``p wcnf`` with the counting competition of 2020, whose files have ``w`` lines."""
        is_wcnf = header[1:2] == ["wcnf"]
        if header[0] == "h" or (is_wcnf and len(header) == 5):
            raise ValueError(MAXSAT)
        if is_wcnf and not has_weight_lines:
            raise ValueError(f"{MAXSAT}. If its clauses do not start with weights, write 'p cnf' here")

    def _read_body(self, lines: list[tuple[int, list[str]]], num_clauses: int) -> None:
        clause: list[int] = []
        for self.source.line, fields in lines:
            if fields[0] == "%":  # SATLIB's files end so
                break
            if fields[0][0] in "cw" or fields[0] == "vp":
                self._read_annotation(fields)
                continue
            if fields[0][0].isalpha():
                raise ValueError(
                    f"expected a clause, but found {fields[0][:40]!r}; jspn reads no XOR clauses or quantifiers"
                )
            for literal in map(int, fields):
                if literal:
                    clause.append(self._checked(literal))
                else:
                    self.clauses.append(clause)
                    clause = []
        if clause or len(self.clauses) != num_clauses:
            found = f"{len(self.clauses)} and an unfinished one" if clause else len(self.clauses)
            raise ValueError(f"the header declares {num_clauses} clauses, but there are {found}")

    def _checked(self, literal: int) -> int:
        if not 0 < abs(literal) <= self.num_variables:
            raise ValueError(f"there is no literal {literal}: the variables are 1 to {self.num_variables}")
        return literal

    def _read_annotation(self, fields: list[str]) -> None:
        """Reads a line of weights or of projected variables, and passes over any other comment."""
        match fields:
            case ["c", "p", "weight", literal, weight, *_]:
                self._weigh(int(literal), _number(weight))
            case ["w", literal, weight, *_] if self.is_by_literal:
                self._weigh(int(literal), _number(weight))
            case ["w", literal, weight]:  # Cachet's, where −1 gives both literals the weight 1
                self.unlisted_weight = 0.5
                if _number(weight) == -1:
                    self._weigh(int(literal), 1)
                    self._weigh(-int(literal), 1)
                else:
                    self._weigh(int(literal), _number(weight))
            case ["c", "weights", *weights] if weights and re.fullmatch(r"[-+.\deE/]+", "".join(weights)):
                expect_fields(weights, 2 * self.num_variables)
                for place, weight in enumerate(weights):
                    self._weigh((1 + place // 2) * (-1) ** place, _number(weight))
            case ["c", "p", "show", *shown] | ["vp", *shown]:
                self._show(shown)
            case ["c", "ind", *shown] if "".join(shown).isdecimal():
                self._show(shown)
            case ["c", "p", "weight", *_]:
                raise ValueError("expected a literal and its weight")
            case [word, *_] if word.startswith("w"):
                raise ValueError("expected w, a literal and its weight")

    def _show(self, variables: list[str]) -> None:
        self.shown.update(map(int, variables))
        self.projection_line = self.projection_line or self.source.line

    def _refuse_projection(self, count: int) -> None:
        """Several lines may list the variables, and a projection on all of them changes nothing."""
        if self.projection_line and not self.shown.issuperset(range(1, count + 1)):
            raise self.source.error(
                "it asks for a projected count, which jspn does not compute; remove all such lines to count over "
                "every variable",
                self.projection_line,
            )

    def _weigh(self, literal: int, weight: float) -> None:
        if not 0 <= weight < math.inf:
            raise ValueError(f"the literal {literal} would have the weight {weight}, which is no finite number from 0")
        if self.weights.setdefault(self._checked(literal), weight) != weight:
            raise ValueError(f"the literal {literal} has another weight on line {self.weight_lines[literal]}")
        self.weight_lines[literal] = self.source.line

    def _complete_weights(self) -> None:
        """A weight that only one literal of a variable has is a probability, and the other gets its complement.

        That is the rule of Cachet, and of the competitions from 2021. Files headed ``p wcnf`` are older than that, and
        their missing weight could also be 1.
        """
        for literal, line in self.weight_lines.items():
            if -literal not in self.weights:
                if self.is_by_literal or self.weights[literal] > 1:
                    why = "it could be 1 or the complement" if self.is_by_literal else "the complement is negative"
                    raise self.source.error(
                        f"the literal {literal} has a weight, but that of {-literal} is missing, and {why}; "
                        "give the weights of both",
                        line,
                    )
                self.weights[-literal] = 1 - self.weights[literal]


def _number(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    return float(numerator) / (float(denominator or 1) or math.nan)
