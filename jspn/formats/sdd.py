"""Sentential decision diagrams (Darwiche, 2011), as circuits with f(x) = 1 where the formula holds and 0 elsewhere."""

import random
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from jspn.errors import FormatError
from jspn.formats import overlaps, vtree
from jspn.formats.sdd_smoothing import FALSE, TRUE, Formula, Smoother, smoothed_size
from jspn.formats.text import Source, expect_fields
from jspn.model.params import Model
from jspn.storage.contents import PathLike
from jspn.variables.variable import Variable

Lines = list[tuple[int, list[str]]]
MODULUS = 2**61 - 1  # a prime number


def read(source: Source, path: Path, vtree_path: PathLike | None, log_weights: np.ndarray | None = None) -> Model:
    """``log_weights`` may weigh the literals, as (variables, 2)."""
    lines, tree = vtree.counted_lines(source, "sdd"), _vtree_of(source, path, vtree_path)
    diagram = _diagram(source, lines, tree)
    smoothed_size(tree, diagram.formulas, diagram.root).require(f"{source.path}, smoothed along its vtree")
    if not diagram.has_partitions:
        _refuse_overlaps(source, diagram)
    smoother = Smoother(tree, log_weights)
    line_of = {smoother.add(formula): line for formula, line in zip(diagram.formulas, diagram.lines, strict=True)}
    root = smoother.over(diagram.root, tree.root)
    return source.finish(smoother.builder, root, line_of, [Variable()] * len(tree.variable))


class Diagram:
    """The formulas of a file, checked against its vtree.

    In a true SDD, exactly one prime of a decision holds for any assignment. That is so if and only if the primes'
    probabilities add up to 1 whatever those of the variables are. It is an identity of polynomials, so it is tested at
    one random point of a large finite field (Schwartz and Zippel), in one pass.
    """

    def __init__(self, source: Source, lines: Lines, tree: vtree.Vtree, places: Mapping[int, int]) -> None:
        """``places`` has the vtree's node for each number by which the file names one."""
        self.source, self.tree, self.places = source, tree, places
        self.names = {place: name for name, place in places.items()}
        self.formulas: list[Formula] = []
        self.lines: list[int] = []
        self.has_partitions = True
        generator = random.Random(0)
        self._of_variables = [generator.randrange(MODULUS) for _ in tree.variable]
        self._probability = {TRUE: 1, FALSE: 0}  # of each formula, modulo MODULUS
        of_id: dict[int, int] = {}
        unused: dict[int, int] = {}  # the line of each id, and 0 once it is used
        with source.reading():
            for source.line, (kind, *fields) in lines:
                if kind not in ("T", "F", "L", "D"):
                    raise ValueError(f"{kind!r} is not a kind of node")
                numbers = list(map(int, fields))
                expect_fields([kind, *fields], 4 + 2 * numbers[2] if kind == "D" else 4 if kind == "L" else 2)
                if numbers[0] in of_id:
                    raise ValueError(f"node {numbers[0]} is defined twice")
                if kind == "D":
                    parts = [of_id[number] for number in numbers[3:]]
                    self.root = self._decision(numbers[1], parts[::2], parts[1::2])
                    unused.update(dict.fromkeys(numbers[3:], 0))
                else:
                    self.root = self._literal(*numbers[1:]) if kind == "L" else TRUE if kind == "T" else FALSE
                of_id[numbers[0]], unused[numbers[0]] = self.root, source.line
            if (stray := min(line for line in unused.values() if line)) < source.line:
                raise source.error("this node is not under the last one; is the file damaged?", stray)

    def _literal(self, name: int, literal: int) -> int:
        if name not in self.places or self.tree.variable.get(self.places[name]) != abs(literal) - 1:
            raise ValueError(f"variable {abs(literal)} is not at node {name} of the vtree")
        of_variable = self._of_variables[abs(literal) - 1]
        return self._added(Formula(self.places[name], literal), of_variable if literal > 0 else 1 - of_variable)

    def _decision(self, name: int, primes: list[int], subs: list[int]) -> int:
        if name not in self.places or (place := self.places[name]) not in self.tree.children:
            raise ValueError(f"{name} is not an inner node of the vtree")
        if len(set(primes)) < len(primes) or (len(primes) > 1 and TRUE in primes):
            raise ValueError("its primes do not exclude each other")
        elements = tuple(pair for pair in zip(primes, subs, strict=True) if FALSE not in pair)
        for element in elements:
            for part, side in zip(element, self.tree.children[place], strict=True):
                if part != TRUE and not self.tree.is_under(own := self.formulas[part].place, side):
                    raise ValueError(
                        f"a node for vtree node {self.names[own]} stands where only those under {self.names[side]} can"
                    )
        probability = self._probability
        if sum(probability[prime] for prime in primes) % MODULUS != 1:
            self.has_partitions = False
        total = sum(probability[prime] * probability[sub] for prime, sub in elements)
        return self._added(Formula(place, elements=elements), total) if elements else FALSE

    def _added(self, formula: Formula, probability: int) -> int:
        self._probability[len(self.formulas)] = probability % MODULUS
        self.formulas.append(formula)
        self.lines.append(self.source.line)
        return len(self.formulas) - 1


def _refuse_overlaps(source: Source, diagram: Diagram) -> None:
    """Primes that are no partition are harmless if the file only leaves out the cases that are false."""
    finder, models = overlaps.OverlapFinder(), {TRUE: overlaps.ANYTHING}
    with source.reading():
        for number, formula in enumerate(diagram.formulas):
            source.line = diagram.lines[number]
            cases = [overlaps.of_conjunction([models[prime], models[sub]]) for prime, sub in formula.elements]
            models[number] = finder.of_disjunction(cases) if cases else overlaps.of_literal(formula.literal)


def _diagram(source: Source, lines: Lines, tree: vtree.Vtree) -> Diagram:
    """An SDD names a node of the vtree by its position from left to right.

    A file that uses the ids of the vtree's file instead is read too. Where both readings fit, they give one formula.
    """
    try:
        return Diagram(source, lines, tree, {position: place for place, position in tree.position.items()})
    except FormatError:
        with suppress(FormatError):
            return Diagram(source, lines, tree, {place: place for place in tree.position})
        raise


def _vtree_of(source: Source, path: Path, given: PathLike | None) -> vtree.Vtree:
    beside = path.with_name(path.name.removesuffix(".gz")).with_suffix(".vtree")
    found = given or next((each for each in (beside, beside.with_suffix(".vtree.gz")) if each.exists()), None)
    if found is None:
        raise source.error(
            f"an SDD needs its vtree, but there is no {beside.name} beside it; name the file with load(..., vtree=)", 1
        )
    return vtree.read(Source.of_file(found, source.encoding))
